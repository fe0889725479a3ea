import { type Context, encodePath, type Headers, type UserScope } from 'ozoned';
import { whyReserved } from 'ozoned/toolkit';

/** Each filter copies the headers, so thousands of filters that each add one would hold the server up. */
const MAX_HEADERS = 100;

/** Refuses a rule that would reach beyond the user's prefix. `value` is unknown if the rule substitutes, or reads the request. */
export function checkUserRule(header: string, value: string | undefined, user: UserScope, context: Context): void {
  const reason = whyReserved(header);
  if (reason) context.fail(`${header} ${reason}, so it is not allowed in a user's file`, { attribute: 'header' });
  if (header.toLowerCase() === 'set-cookie' && (value === undefined || !staysBelow(value, encodePath(user.prefix)))) {
    context.fail(`a user's file can only set cookies for ${user.prefix}`, {
      attribute: 'dest',
      hint: 'Write the whole cookie in "dest", with no "regexp", no request value, no Domain, and no Path outside that one.',
    });
  }
}

function staysBelow(cookie: string, prefix: string): boolean {
  const [, ...attributes] = cookie.split(';');
  return attributes.every((attribute) => {
    const [written = '', ...rest] = attribute.split('=');
    const name = written.trim().toLowerCase();
    return name === 'path' ? `${rest.join('=').trim()}/`.startsWith(prefix) : name !== 'domain';
  });
}

export function checkUserHeaders(headers: Headers): void {
  if (Object.keys(headers).length > MAX_HEADERS) {
    throw new Error(`a user's file cannot give a response more than ${MAX_HEADERS} headers`);
  }
}
