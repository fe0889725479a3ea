import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { PasswordCheck, PasswordMethod, Request } from 'ozoned';

const KEY = randomBytes(32);

/** A digest of fixed length, which can be compared in constant time and kept in memory instead of the secret. */
export function seal(...secrets: string[]): Buffer {
  return createHmac('sha256', KEY).update(JSON.stringify(secrets)).digest();
}

/** A tag may hold thousands of `<plain>`s, and each is asked about a request's one attempt in turn. */
const attempts = new WeakMap<Request, { login: string; password: string; sealed: Buffer }>();

function sealAttempt(login: string, password: string, request: Request): Buffer {
  let attempt = attempts.get(request);
  if (attempt?.login !== login || attempt.password !== password) {
    attempt = { login, password, sealed: seal(login, password) };
    attempts.set(request, attempt);
  }
  return attempt.sealed;
}

export const plain: PasswordMethod = {
  userSafe: true,
  create(element, context) {
    const { login, password } = context.attributes(element, {
      login: { required: true },
      password: { required: true },
    });
    if (login.includes(':')) context.fail('a login cannot contain a colon', { element, attribute: 'login' });
    const expected = seal(login, password);
    const check: PasswordCheck = (...attempt) => timingSafeEqual(expected, sealAttempt(...attempt));
    check.fingerprint = (name) => (name === login ? password : undefined);
    return check;
  },
};
