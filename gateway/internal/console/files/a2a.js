// The little of A2A 1.0 that the console speaks.

import { request } from "./api.js";

function call(agent, method, params, signal) {
  return request(`a2a/${encodeURIComponent(agent)}`, { signal, headers: { "A2A-Version": "1.0" }, body: { jsonrpc: "2.0", id: 1, method, params } });
}

function resultOf({ result, error }) {
  if (error) throw new Error(error.message);
  return result;
}

export const cancel = async (agent, id) => resultOf(await (await call(agent, "CancelTask", { id })).json());

// send yields each event of one turn.
export async function* send(agent, { text, taskId, contextId }, signal) {
  const messageId = crypto.getRandomValues(new Uint32Array(4)).join("-"); // randomUUID needs a secure context.
  const response = await call(agent, "SendStreamingMessage", { message: { messageId, taskId, contextId, role: "ROLE_USER", parts: [{ text }] } }, signal);
  if (!response.headers.get("Content-Type").startsWith("text/event-stream")) {
    yield resultOf(await response.json());
    return;
  }
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; !(read = await reader.read()).done;) {
    const lines = read.value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield resultOf(JSON.parse(line.slice(5)));
  }
}

// stateOf gives a status's state as the rest of the API spells it.
export const stateOf = (status) => status.state.replace("TASK_STATE_", "").toLowerCase().replace("_", "-");

// textOf describes files, and never loads or links them.
export const textOf = (parts = []) => parts.map((part) => {
  if ("text" in part) return part.text;
  if ("data" in part) return `${JSON.stringify(part.data, null, 2)}\n`;
  return `[file: ${[part.filename, part.mediaType, part.url].filter(Boolean).join(", ") || "unnamed"}]\n`;
}).join("");
