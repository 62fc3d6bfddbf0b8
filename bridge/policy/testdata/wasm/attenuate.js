// Usage: attenuate.js ROOT_KEY_HEX TOKEN_HEX NOW BLOCK...
// Verifies and authorises the token, then appends each block to a copy of it.
// The last line of output is JSON.
import { AuthorizerBuilder, Biscuit, PublicKey, SignatureAlgorithm } from "@biscuit-auth/biscuit-wasm";

const [key, hex, now, ...blocks] = process.argv.slice(2);
const token = Biscuit.fromBytes(Buffer.from(hex, "hex"), PublicKey.fromString(key, SignatureAlgorithm.Ed25519));

function allowedAt(time) {
  const builder = new AuthorizerBuilder();
  builder.addCode(`time(${time}); allow if user("ada"), granted_service_exact("mcp", "warehouse");`);
  try {
    builder.buildAuthenticated(token).authorizeWithLimits({ max_facts: 1000, max_iterations: 100, max_time_micro: 60e6 });
    return true;
  } catch (error) {
    if (error.FailedLogic) return false;
    throw error;
  }
}

function append(code) {
  const block = Biscuit.block_builder();
  block.addCode(code);
  return token.appendBlock(block);
}

const base64 = (biscuit) => Buffer.from(biscuit.toBytes()).toString("base64");
console.log(JSON.stringify({
  allowedNow: allowedAt(now),
  allowedLater: allowedAt("2100-01-01T00:00:00Z"),
  appended: blocks.map((code) => base64(append(code))),
  sealed: base64(append(blocks[0]).sealToken()),
}));
