import type { Context } from '../api/context.js';
import type { ElementSpec } from '../api/extension.js';
import type { Request } from '../api/request.js';
import type { ServerContext } from '../api/server-context.js';
import type { Element } from '../base/elements/element.js';
import type { Awaitable } from '../base/timing/awaitable.js';

const MAX_LOGGED_LOGIN = 100;

/** Tells whether the password is that login's. It should take as long for an unknown login as for a known one. */
export interface PasswordCheck {
  (login: string, password: string, request: Request): Awaitable<boolean>;
  /**
   * Text that changes when the login's password does, such as its hash, or `undefined` if there is no such login. It
   * must be the same in every worker and after a restart, and is never sent to a client. `<authsession>` asks at each
   * request, and ends a session when it changes; without this method, sessions last until they expire.
   */
  fingerprint?(login: string, request: Request): Awaitable<string | undefined>;
}

/**
 * A way to check passwords, written as a child of a tag such as `<authbasic>`, under the name it is provided by.
 * The schema allows it any attributes or content that it does not declare.
 */
export interface PasswordMethod extends ElementSpec {
  /** Whether it may stand in a user's file. */
  readonly userSafe?: boolean;
  create(element: Element, context: Context): PasswordCheck;
}

/**
 * Reads a tag's children as password methods. The check passes if any of them does; `methods` has each one's own.
 *
 * @example
 * const check = readPasswordMethods(element.children, context);
 */
export function readPasswordMethods(
  children: readonly Element[],
  context: Context,
): PasswordCheck & { readonly methods: readonly PasswordCheck[] } {
  if (children.length === 0) {
    context.fail('there is no way to log in', {
      hint: 'Put <plain login="..." password="..."/> or <htpasswd file="..."/> inside.',
    });
  }
  const readers = Array.from(context.provided('passwordMethods'), ([name, method]) => {
    const read = (element: Element): PasswordCheck => {
      if (context.user && method.userSafe !== true)
        context.fail(`<${name}> is not allowed in a user's file`, { element });
      return method.create(element, context);
    };
    return [name, read] as const;
  });
  const checks = context.read(children, Object.fromEntries(readers));
  const any: PasswordCheck = async (login, password, request) => {
    for (const check of checks) if ((await check(login, password, request)) === true) return true;
    return false;
  };
  return Object.assign(any, { methods: checks });
}

/**
 * Writes the warning that the fail2ban filter looks for.
 *
 * @example
 * if (!(await check(login, password, request))) logWrongPassword(login, request, context);
 */
export function logWrongPassword(login: string, request: Request, { logger }: Pick<ServerContext, 'logger'>): void {
  if (request.explain) return;
  const { remoteAddress, host, sitePath } = request;
  logger.warn({ remoteAddress, login: login.slice(0, MAX_LOGGED_LOGIN), host, sitePath }, 'wrong password');
}

declare module '../api/server-context.js' {
  interface Provisions {
    passwordMethods: PasswordMethod;
  }
}
