import type { PasswordCheck, Request } from 'ozoned';

/** A login, and the fingerprint of its password if the method that accepted it gives one. */
export interface Login {
  readonly name: string;
  readonly fingerprint: string | undefined;
}

/** The login, if one of the methods accepts the password. */
export async function checkLogin(
  methods: readonly PasswordCheck[],
  { login, password }: { login: string; password: string },
  request: Request,
): Promise<Login | undefined> {
  for (const check of methods) {
    // Read first: if the password changes meanwhile, the old one must not get a session under the new fingerprint.
    const fingerprint = await check.fingerprint?.(login, request);
    const right = (await check(login, password, request)) === true;
    if (right && (fingerprint !== undefined || !check.fingerprint)) return { name: login, fingerprint };
  }
  return undefined;
}

/** Whether a method still has the login, with a fingerprint that `fits`. A method without them offers `undefined`. */
export async function hasLogin(
  methods: readonly PasswordCheck[],
  name: string,
  request: Request,
  fits: (fingerprint: string | undefined) => boolean,
): Promise<boolean> {
  for (const check of methods) {
    const fingerprint = await check.fingerprint?.(name, request);
    if ((fingerprint !== undefined || !check.fingerprint) && fits(fingerprint)) return true;
  }
  return false;
}
