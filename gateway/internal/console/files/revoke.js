// Asks before revoking something, or lifting a revocation.

import { post } from "./api.js";
import { ask, toast } from "./dialogs.js";
import { choice, field } from "./forms.js";

const effects = {
  user: "Their sign-ins, API keys and running tasks end now, across the mesh. To keep them from signing in again, disable them too.",
  task: "It stops, with all that it delegated.",
  token: "That credential ends now.",
  component: "Nothing that it signs is accepted until this is lifted. Only another gateway can lift a gateway's revocation, so never revoke your only one.",
  key: "Nothing signed with it is accepted until this is lifted. Its component needs a new key to go on working.",
  peer: "Hubs and nodes refuse it until this is lifted.",
};

async function change(entry, done) {
  await post("platform/revocations", entry);
  toast(`${entry.lift ? "Lifted the revocation of" : "Revoked"} the ${entry.kind} ${entry.name}.`);
  done();
}

export const revoke = (entry, done) =>
  ask({ title: `Revoke the ${entry.kind} ${entry.name}?`, text: effects[entry.kind], submit: "Revoke", danger: true }, () => change(entry, done));

export const lift = ({ kind, name, idp }, done) =>
  ask({ title: `Trust the ${kind} ${name} again?`, text: "The whole mesh will accept it again.", submit: "Lift" }, () => change({ kind, name, idp, lift: true }, done));

export function revokeAnything(done) {
  const kind = choice("What", { name: "kind", onchange: ({ target }) => (kind.querySelector("small").textContent = effects[target.value]) }, Object.keys(effects), effects.user);
  ask({ title: "Revoke", submit: "Revoke", danger: true }, (values) => change({ kind: values.kind, name: values.name.trim() }, done),
    kind, field("Name", { name: "name", required: true, autocapitalize: "none" }, "The id of a user, task, token, component or peer, or a key's thumbprint."));
}
