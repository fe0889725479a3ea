import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { PasswordCheck, PasswordMethod, Request } from 'ozoned';

const KEY = randomBytes(32);

/** A digest of fixed length, which can be compared in constant time and kept in memory instead of the secret. */
export function keyedDigest(...secrets: string[]): Buffer {
  return createHmac('sha256', KEY).update(JSON.stringify(secrets)).digest();
}

/** A tag may hold thousands of `<plain>`s, which all check the same attempt, so its digest is computed once. */
const attempts = new WeakMap<Request, { login: string; password: string; digest: Buffer }>();

function attemptDigest(login: string, password: string, request: Request): Buffer {
  let attempt = attempts.get(request);
  if (attempt?.login !== login || attempt.password !== password) {
    attempt = { login, password, digest: keyedDigest(login, password) };
    attempts.set(request, attempt);
  }
  return attempt.digest;
}

const SPEC = {
  description: 'Accepts one login and password.',
  attributes: {
    login: { required: true, description: 'The login, without a colon.' },
    password: { required: true, description: 'The password, as plain text.' },
  },
  children: {},
} as const;

export const plain: PasswordMethod = {
  ...SPEC,
  userSafe: true,
  create(element, context) {
    const { login, password } = context.attributes(element, SPEC.attributes);
    if (login.includes(':')) context.fail('a login cannot contain a colon', { element, attribute: 'login' });
    const expected = keyedDigest(login, password);
    const check: PasswordCheck = (...attempt) => timingSafeEqual(expected, attemptDigest(...attempt));
    check.fingerprint = (name) => (name === login ? password : undefined);
    return check;
  },
};
