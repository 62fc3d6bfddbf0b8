// An ordinary A2A server. It learns the user from headers, and has the agent
// `report` do the work as that user, through the URL in another header.
import { createHash, randomUUID, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';

import { AgentCard, Message, Role, TaskState } from '@a2a-js/sdk';
import { ClientFactory } from '@a2a-js/sdk/client';
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from '@a2a-js/sdk/server';
import { agentCardHandler, jsonRpcHandler } from '@a2a-js/sdk/server/express';
import express from 'express';

const address = new URL(`http://${process.env.PLANNER_ADDRESS ?? '127.0.0.1:9001'}`);
const secretFile = process.env.SECRET_FILE ?? new URL('.trustmesh/planner/upstream-secret', import.meta.url);

// Anyone who can reach this port can send headers. Only the mesh has the secret.
async function requireSecret(request, response, next) {
  const digest = (text) => createHash('sha256').update(text).digest();
  const secret = (await readFile(secretFile, 'utf8').catch(() => '')).trim();
  if (secret && timingSafeEqual(digest(secret), digest(request.get('X-Trustmesh-Secret') ?? ''))) {
    next();
  } else {
    response.status(401).json({ error: 'send requests through the gateway' });
  }
}

async function userOf(request) {
  return {
    isAuthenticated: true,
    // The SDK keeps each userName's tasks apart. An id is unique only at its provider.
    userName: `${request.get('X-Trustmesh-Idp')},${request.get('X-Trustmesh-User')}`,
    name: decodeURIComponent(request.get('X-Trustmesh-Name')),
    delegateURL: request.get('X-Trustmesh-Delegate'),
  };
}

const contexts = new Map(); // of the running tasks, by task id

const planner = {
  async execute({ taskId, contextId, userMessage, context: { user } }, bus) {
    const add = (parts, append) =>
      bus.publish(AgentEvent.artifactUpdate({ taskId, contextId, append, artifact: { artifactId: 'plan', parts } }));

    contexts.set(taskId, contextId);
    try {
      bus.publish(AgentEvent.task({ id: taskId, contextId, status: { state: TaskState.TASK_STATE_WORKING } }));
      add([{ content: { $case: 'text', value: `Hello, ${user.name}.\n` } }], false);

      // The client looks for the card relative to this URL, so it must end in a slash.
      const report = await new ClientFactory().createFromUrl(`${user.delegateURL}/a2a/report/`);
      const message = { ...Message.fromJSON({ messageId: randomUUID() }), role: Role.ROLE_USER, parts: userMessage.parts };
      const { artifacts, status } = await report.sendMessage({ message });

      for (const artifact of artifacts) add(artifact.parts, true);
      const remark = status.message && { ...status.message, taskId, contextId };
      bus.publish(AgentEvent.statusUpdate({ taskId, contextId, status: { ...status, message: remark } }));
    } finally {
      contexts.delete(taskId);
    }
  },

  // The mesh cancels what the task delegated.
  async cancelTask(taskId, bus) {
    const status = { state: TaskState.TASK_STATE_CANCELED };
    bus.publish(AgentEvent.statusUpdate({ taskId, contextId: contexts.get(taskId), status }));
  },
};

const card = AgentCard.fromJSON({
  name: 'Planner',
  description: 'Greets the user, and has a report made for them.',
  version: '1.0.0',
  supportedInterfaces: [{ url: `${address}rpc`, protocolBinding: 'JSONRPC', protocolVersion: '1.0' }],
  capabilities: { streaming: true },
  defaultInputModes: ['text/plain'],
  defaultOutputModes: ['text/plain'],
  skills: [{ id: 'plan', name: 'Plan', description: 'Reports on a text.', tags: ['example'] }],
});

const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), planner);
express()
  .use('/.well-known/agent-card.json', agentCardHandler({ agentCardProvider: requestHandler }))
  .use('/rpc', requireSecret, jsonRpcHandler({ requestHandler, userBuilder: userOf }))
  .listen(address.port, address.hostname, (error) => {
    if (error) throw error;
    console.log(`listening on ${address}`);
  });
