// Drives the gateway with @a2a-js/sdk. The agents are in ../mesh_test.go.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";

const [sdkHome, gateway, mode] = process.argv.slice(2);
const require = createRequire(sdkHome); // `make deps` installs the SDK there.
const { Role, TaskState } = require("@a2a-js/sdk");
const { ClientFactory, DefaultAgentCardResolver, JsonRpcTransportFactory } = require("@a2a-js/sdk/client");
const errors = require("@a2a-js/sdk/errors");

const legacy = mode === "legacyCard";
const legacyCompat = { enabled: mode !== "native" };
const spoken = new Set();

// Without supportedInterfaces, the SDK reads the card's 0.3 fields.
async function fetchLegacyCard(...request) {
  const response = await fetch(...request);
  if (!response.ok) return response;
  const { supportedInterfaces, ...card } = await response.json();
  return Response.json(card);
}

function discover(path, key = process.env.API_KEY) {
  const fetchImpl = (url, init) => {
    spoken.add(JSON.parse(init.body).method.includes("/") ? "0.3" : "1.0");
    return fetch(url, { ...init, headers: { ...init.headers, Authorization: `Bearer ${key}` } });
  };
  return new ClientFactory({
    cardResolver: new DefaultAgentCardResolver({ legacyCompat, fetchImpl: legacy ? fetchLegacyCard : fetch }),
    transports: [new JsonRpcTransportFactory({ legacyCompat, fetchImpl })],
  }).createFromUrl(gateway + path);
}

const part = ($case, value, more) => ({ content: { $case, value }, filename: "", mediaType: "", metadata: undefined, ...more });
const message = (parts, taskId) => ({ message: { messageId: randomUUID(), role: Role.ROLE_USER, parts, taskId } });
const say = (text, taskId) => message([part("text", text)], taskId);
const textOf = ({ parts }) => parts.map((p) => p.content.value).join("");

// A task's state, its result and its agent's remark.
function summary({ status, artifacts = [] }) {
  const state = TaskState[status.state].replace("TASK_STATE_", "").toLowerCase();
  return [state, ...artifacts.map(textOf), ...(status.message ? [textOf(status.message)] : [])].join(": ");
}

async function read(stream, onTask) {
  const events = [];
  for await (const { payload: { $case, value } } of stream) {
    events.push($case === "artifactUpdate" ? (value.append ? "+" : "") + textOf(value.artifact) : summary(value));
    if ($case === "task") await onTask?.();
  }
  return events;
}

async function discovery() {
  for (const [path, name, answer] of [["/a2a/clerk/", "clerk", "one tea"], ["", "echo", "tea"], ["/", "echo", "tea"]]) {
    const client = await discover(path);
    const card = await client.getAgentCard();
    assert.deepEqual([card.name, card.capabilities.streaming, card.capabilities.pushNotifications], [name, true, false]);
    assert.equal(summary(await client.sendMessage(say("tea"))), `completed: ${answer}`);
  }
  // Without its slash the SDK drops the agent's name. The default agent must not answer in its place.
  await assert.rejects(discover("/a2a/clerk"), /\/a2a\/\.well-known\/agent-card\.json: 404/);
}

async function parts(echo) {
  const sent = [
    part("text", 'naïve "🧾"\n', { metadata: { lang: "en" } }),
    part("raw", Buffer.from([0, 255, 254, 128]), { filename: "a.bin", mediaType: "application/octet-stream" }),
    part("url", "urn:example:b", { filename: "b.pdf", mediaType: "application/pdf" }),
    part("data", { total: 12.5, lines: ["tea", null] }),
  ];
  const task = await echo.sendMessage(message(sent));
  const stored = await echo.getTask({ id: task.id });
  assert.deepEqual([task.artifacts[0].parts, stored.artifacts[0].parts, stored.history[0].parts], [sent, sent, sent]);
}

async function streamsAndTurns(clerk) {
  assert.deepEqual(await read(clerk.sendMessageStream(say("count"))),
    ["submitted", "working", "working: counting", "one ", "+two ", "+three", "completed"]);
  assert.deepEqual(await read(clerk.sendMessageStream(say("order"))), ["submitted", "working", "input_required: Which size?"]);
  assert.equal(summary(await clerk.sendMessage(say("fail"))), "failed: out of paper");

  const asked = await clerk.sendMessage(say("order"));
  assert.equal(summary(asked), "input_required: Which size?");
  const done = await clerk.sendMessage(say("large", asked.id));
  assert.deepEqual([summary(done), done.id, done.contextId], ["completed: one large", asked.id, asked.contextId]);
  const { history } = await clerk.getTask({ id: asked.id, historyLength: 2 });
  assert.deepEqual(history.map((m) => [m.role, textOf(m)]), [[Role.ROLE_AGENT, "Which size?"], [Role.ROLE_USER, "large"]]);
  if (!legacy) { // 0.3 has no list.
    const page = await clerk.listTasks({ contextId: asked.contextId, status: TaskState.TASK_STATE_COMPLETED, includeArtifacts: true });
    assert.deepEqual([page.tasks.map(summary), page.totalSize, page.nextPageToken], [["completed: one large"], 1, ""]);
  }
}

async function resubscribeAndCancel(clerk) {
  let held;
  for await (const { payload } of clerk.sendMessageStream(say("hold"))) {
    held = { id: payload.value.taskId };
    if (payload.$case === "artifactUpdate") break; // Leaving a stream does not end its task.
  }
  assert.deepEqual(await read(clerk.resubscribeTask(held), () => clerk.sendMessage(say("release"))),
    ["working: held, ", "+then released", "completed"]);

  const { id } = await clerk.sendMessage({ ...say("wait"), configuration: { returnImmediately: true } });
  const events = await read(clerk.resubscribeTask({ id }), async () => assert.equal(summary(await clerk.cancelTask({ id })), "canceled"));
  assert.equal(events.at(-1), "canceled");
}

async function refusals(clerk) {
  const { id } = await clerk.sendMessage(say("tea"));
  await assert.rejects(clerk.getTask({ id: "none" }), errors.TaskNotFoundError);
  await assert.rejects(clerk.cancelTask({ id }), errors.TaskNotCancelableError);
  await assert.rejects(clerk.sendMessage(say("large", id)), errors.UnsupportedOperationError);
  await assert.rejects(clerk.sendMessage(message([])), errors.RequestMalformedError);
  // In 0.3 a stream's error is an event, for a2a-go's sake, and this SDK wraps those.
  const notFound = (error) => (legacy ? error.cause : error) instanceof errors.TaskNotFoundError;
  await assert.rejects(read(clerk.resubscribeTask({ id: "none" })), notFound);
  await assert.rejects(read(clerk.sendMessageStream(say("large", "none"))), notFound);
  await assert.rejects((await discover("/a2a/clerk/", "wrong")).sendMessage(say("tea")), /401/);
}

await discovery();
await parts(await discover("/a2a/echo/"));
for (const check of [streamsAndTurns, resubscribeAndCancel, refusals]) await check(await discover("/a2a/clerk/"));
console.log("passed, speaking", ...spoken);
