// An OpenID provider for the tests: node provider.js PORT CLIENT_SECRET CALLBACK...
// Any password is right, and the user NAME has the address NAME@example.org.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import Provider from "oidc-provider";

const [port, secret, ...callbacks] = process.argv.slice(2);
const issuer = `http://localhost:${port}`;
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const groups = ["finance", ...Array.from({ length: 150 }, () => randomUUID())];

const provider = new Provider(issuer, {
  clients: [{
    client_id: "mesh",
    client_secret: secret,
    redirect_uris: callbacks,
    grant_types: ["authorization_code", "refresh_token"],
  }],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["name", "groups"] },
  issueRefreshToken: () => true,
  rotateRefreshToken: true,
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, name: "Accounts Payable", email: `${sub}@example.org`, email_verified: true, groups }),
  }),
});
provider.listen(Number(port), "127.0.0.1", () => console.log(`ready ${issuer}`));
