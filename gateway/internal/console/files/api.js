// Calls the gateway with the current credential, and turns its errors into sentences.

export class ApiError extends Error {
  constructor(status, message, requestID) {
    super(message);
    this.status = status;
    this.requestID = requestID;
  }
}

const sentences = {
  401: "The credential was refused. It may be mistyped, expired or revoked.",
  403: "Your roles do not allow this. An admin can see why in the audit trail.",
};

const anonymous = { headers: async () => ({}), renew: async () => false, refused() {} };
let credential = anonymous;

// use sets what requests are sent with: {headers(method), renew(), refused()}, or null.
export function use(next) {
  credential = next ?? anonymous;
}

async function attempt(by, path, { body, headers, signal }) {
  const method = body === undefined ? "GET" : "POST";
  try {
    return await fetch(path, {
      method, signal, body: JSON.stringify(body),
      headers: { "Content-Type": "application/json", ...headers, ...(await by.headers(method)) },
    });
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw new ApiError(0, "The gateway does not answer. Check that it is running, and your connection.");
  }
}

// request returns a response that succeeded. An open route is sent no credential.
export async function request(path, options = {}) {
  const by = options.open ? anonymous : credential;
  let response = await attempt(by, path, options);
  if (response.status === 401 && (await by.renew())) response = await attempt(by, path, options);
  if (response.ok) return response;
  if (response.status === 401 && by === credential && !options.checksPassword) by.refused();
  const { error } = await response.json().catch(() => ({}));
  const message = error?.message ?? sentences[response.status] ?? `The gateway answered ${response.status}.`;
  throw new ApiError(response.status, message, response.headers.get("X-Request-Id"));
}

export const get = async (path, options) => (await request(`api/v1/${path}`, options)).json();
export const post = (path, body, options) => get(path, { ...options, body });
export const iam = (operation, body = {}) => post("iam", { operation, ...body });
