import { createHash, createHmac } from 'node:crypto';
import { existsSync } from 'node:fs';
import { jwtVerify, SignJWT } from 'jose';
import { type Cookie, encodePath, type PasswordCheck, type Request } from 'ozoned';
import { readKey } from './key-file.js';
import { hasLogin, type Login } from './logins.js';

/** Of the token's format. A token without `ver` is of version 1, which says nothing about the password. */
const VERSION = 2;

interface SessionOptions {
  readonly keyFile: string;
  /** Distinguishes tags that share a key, so that a session of one is not valid at another. */
  readonly realm: string;
  /** The password methods, as text that is the same if they are. */
  readonly methods: string;
  readonly checks: readonly PasswordCheck[];
  readonly path: string;
  /** Seconds. */
  readonly lifetime: number;
}

/** Sessions as signed tokens in a cookie. The server keeps nothing but the key. */
export class Sessions {
  readonly options: SessionOptions;
  readonly #name: string;
  #key: Promise<Buffer> | undefined;

  constructor(options: SessionOptions) {
    this.options = options;
    this.#name = `session-${createHash('sha256').update(options.realm).digest('hex').slice(0, 8)}`;
  }

  key(): Promise<Buffer> {
    this.#key ??= readKey(this.options.keyFile);
    return this.#key;
  }

  /** The user of the request's session, unless its token is forged, has expired, or predates a change of password. */
  async userOf(request: Request): Promise<string | undefined> {
    const token = request.cookies[this.#name];
    // `ozoned explain` creates no key, and without one no session has been signed.
    if (!token || (request.explain && !existsSync(this.options.keyFile))) return undefined;
    const rules = { algorithms: ['HS256'], audience: this.#audience(request), requiredClaims: ['exp'] };
    const key = await this.key();
    const verified = await jwtVerify(token, key, rules).catch(() => undefined);
    if (!verified) return undefined;
    const { sub, ver = 1, login: name = sub, stamp } = verified.payload;
    if (typeof name !== 'string' || (ver !== 1 && ver !== VERSION)) return undefined;
    const fits = (fingerprint: string | undefined): boolean =>
      ver === 1 || stamp === this.#stamp({ name, fingerprint }, key);
    if (await hasLogin(this.options.checks, name, request, fits)) return sub;
    request.explain?.(`the login ${name} has been removed, or its password has changed`);
    return undefined;
  }

  /** `user` differs from the login's name if a hook has changed the credentials. */
  async open(user: string, login: Login, request: Request): Promise<Cookie> {
    const { lifetime } = this.options;
    const key = await this.key();
    const claims = {
      ver: VERSION,
      login: login.name === user ? undefined : login.name,
      stamp: this.#stamp(login, key),
    };
    const token = await new SignJWT({ sub: user, aud: this.#audience(request), ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime(`${lifetime}s`)
      .sign(key);
    return this.#cookie(token, lifetime, request);
  }

  close(request: Request): Cookie {
    return this.#cookie('', 0, request);
  }

  /** Clients can read their token. Without the key, this digest does not even let them test a guess at the password. */
  #stamp({ name, fingerprint }: Login, key: Buffer): string | undefined {
    if (fingerprint === undefined) return undefined;
    const text = JSON.stringify([this.options.realm, name, fingerprint]);
    return createHmac('sha256', key).update(text).digest('base64url');
  }

  #audience({ host }: Request): string {
    return `${host} ${this.options.realm}`;
  }

  #cookie(value: string, maxAge: number, { ssl }: Request): Cookie {
    const path = encodePath(this.options.path);
    return { name: this.#name, value, path, maxAge, httpOnly: true, sameSite: 'lax', secure: ssl };
  }
}
