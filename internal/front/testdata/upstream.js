// The agent of sdk_test.go on @a2a-js/sdk. VERSION is the only one that it speaks.
import { AgentCard, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from '@a2a-js/sdk';
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from '@a2a-js/sdk/server';
import { agentCardHandler, jsonRpcHandler } from '@a2a-js/sdk/server/express';
import express from 'express';

const { VERSION, ADDRESS, STREAMING } = process.env;
const contexts = new Map();
const held = new Map();

function setState(bus, taskId, state, text) {
  const message = text && { messageId: crypto.randomUUID(), role: 'ROLE_AGENT', parts: [{ text }] };
  const status = { state: `TASK_STATE_${state}`, message };
  bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId: contexts.get(taskId), status })));
}

const executor = {
  async execute({ taskId, contextId, task, userMessage, context }, bus) {
    const add = (parts, append) => {
      const event = TaskArtifactUpdateEvent.fromJSON({ taskId, contextId, append, artifact: { artifactId: 'a' } });
      event.artifact.parts = parts;
      bus.publish(AgentEvent.artifactUpdate(event));
    };
    const text = (value) => [{ content: { $case: 'text', value } }];
    const said = userMessage.parts[0].content.value;
    contexts.set(taskId, contextId);
    if (said === 'message') {
      bus.publish(AgentEvent.message({ messageId: 'm', role: 2, contextId, parts: text('only a message') }));
      return;
    }
    bus.publish(AgentEvent.task(task ?? Task.fromJSON({ id: taskId, contextId, status: { state: 'TASK_STATE_SUBMITTED' } })));
    setState(bus, taskId, 'WORKING');
    if (task) {
      add(text(`answered ${said}`), true);
      return setState(bus, taskId, 'COMPLETED');
    }
    add(text(`${context.user.userName}: `), false);
    if (said === 'ask') return setState(bus, taskId, 'INPUT_REQUIRED', 'which?');
    if (said === 'hold') return new Promise((resolve) => held.set(taskId, resolve));
    add(userMessage.parts, true);
    setState(bus, taskId, 'COMPLETED');
  },
  async cancelTask(taskId, bus) {
    console.error(`cancelled ${held.has(taskId) ? 'hold' : 'ask'}`);
    setState(bus, taskId, 'CANCELED');
    held.get(taskId)?.();
  },
};

const card = AgentCard.fromJSON({
  name: 'On an SDK',
  description: 'Made for a test.',
  version: '7.0.0',
  supportedInterfaces: [{ url: `http://${ADDRESS}/rpc`, protocolBinding: 'JSONRPC', protocolVersion: VERSION }],
  capabilities: { streaming: STREAMING === 'true' },
  skills: [{ id: 'echo', name: 'Echo', description: 'Echoes.', tags: ['test'] }],
});
const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);
const legacyCompat = { enabled: VERSION === '0.3' };
const userBuilder = async (request) => ({ isAuthenticated: true, userName: request.get('X-Trustmesh-User') });
const [host, port] = ADDRESS.split(':');
express()
  .use('/.well-known/agent-card.json', agentCardHandler({ agentCardProvider: requestHandler, legacyCompat }))
  .use('/rpc', jsonRpcHandler({ requestHandler, userBuilder, legacyCompat }))
  .listen(port, host, (error) => {
    if (error) throw error;
    console.log('listening');
  });
