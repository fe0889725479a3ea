import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { jwtVerify, SignJWT } from 'jose';
import { type Cookie, encodePath, type Request } from 'ozoned';
import { readKey } from './key-file.js';

interface SessionOptions {
  readonly keyFile: string;
  /** Tells this login apart from others that share the key, so that a session of one is none at another. */
  readonly realm: string;
  /** The password methods, as text that is the same if they are. */
  readonly methods: string;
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

  /** Whose session the request has. One that is forged or has expired is none. */
  async userOf(request: Request): Promise<string | undefined> {
    const token = request.cookies[this.#name];
    // `ozoned explain` creates no key, and without one no session has been signed.
    if (!token || (request.explain && !existsSync(this.options.keyFile))) return undefined;
    const rules = { algorithms: ['HS256'], audience: this.#audience(request), requiredClaims: ['exp'] };
    return jwtVerify(token, await this.key(), rules).then(
      ({ payload }) => payload.sub,
      () => undefined,
    );
  }

  async open(user: string, request: Request): Promise<Cookie> {
    const { lifetime } = this.options;
    const token = await new SignJWT({ sub: user, aud: this.#audience(request) })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime(`${lifetime}s`)
      .sign(await this.key());
    return this.#cookie(token, lifetime, request);
  }

  close(request: Request): Cookie {
    return this.#cookie('', 0, request);
  }

  #audience({ host }: Request): string {
    return `${host} ${this.options.realm}`;
  }

  #cookie(value: string, maxAge: number, { ssl }: Request): Cookie {
    const path = encodePath(this.options.path);
    return { name: this.#name, value, path, maxAge, httpOnly: true, sameSite: 'lax', secure: ssl };
  }
}
