import { HttpError, type Request } from 'ozoned';

const MAX_JSON_BYTES = 16 * 1024;

/** The `login` and `password` that a form or a JSON object holds. `username` may stand for `login`. */
export async function readAttempt(request: Request): Promise<{ login: string; password: string }> {
  const json = request.contentType?.value === 'application/json';
  const fields = json ? await readJson(request) : Object.fromEntries((await request.form()).fields);
  const { username, login = username, password } = fields;
  if (typeof login === 'string' && typeof password === 'string' && !/\p{Cc}/u.test(login)) return { login, password };
  throw new HttpError(400, 'send "login" and "password", as a form or as JSON');
}

async function readJson(request: Request): Promise<Record<string, unknown>> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of request.body() as AsyncIterable<Buffer>) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_JSON_BYTES) throw new HttpError(413);
  }
  try {
    return Object(JSON.parse(String(bytes)));
  } catch {
    throw new HttpError(400, 'the body is not JSON');
  }
}

/** Prevents login CSRF, in which another site logs its visitors in to an account of its choosing. */
export function isCrossSite({ headers, host }: Request): boolean {
  const { origin, 'sec-fetch-site': site } = headers;
  if (site === 'cross-site') return true;
  if (site === 'same-origin' || origin === undefined) return site === 'same-site';
  // A neighbouring subdomain is `same-site`, but may well be somebody else's.
  return !(URL.canParse(origin) && new URL(origin).hostname === host);
}
