import { METHODS } from 'node:http';
import { isIP } from 'node:net';
import type { Line } from './folder.js';
import { type Directive, refuse } from './parse.js';
import { and, type Condition, not, or, tag } from './xml.js';

/** Who passes a set of `Require` lines. */
export interface Requirement {
  readonly anonymous: Condition;
  readonly loggedIn: Condition;
  /** The logins that count, if any is asked for. */
  readonly users?: readonly string[] | 'all' | undefined;
}

const regardless = (condition: Condition): Requirement => ({ anonymous: condition, loggedIn: condition });

/** The server refuses a method that it does not know, such as TRACK, before any rule. */
export const methodIn = (methods: readonly string[]): Condition =>
  or(
    ...methods
      .filter((one) => METHODS.includes(one))
      .flatMap((one) => (/^(GET|HEAD)$/.test(one) ? ['GET', 'HEAD'] : one))
      .map((value) => tag('method', { value })),
  );

/** The requests that a line applies to, given its `<Limit>` or `<LimitExcept>`. */
export function limitOf({ limit }: Line): Condition {
  if (!limit) return true;
  if (limit.args.some((method) => !/^[A-Z-]+$/.test(method))) refuse(`${limit.text} names no method that Apache knows`);
  return limit.name === '<limit' ? methodIn(limit.args) : not(methodIn(limit.args));
}

/** Takes Apache's forms `10.1` and `10.1.0.0/255.255.0.0` too. */
export function addressIn(addresses: readonly string[]): Condition {
  const blocks = addresses.map((text) => {
    const [address = '', mask, ...more] = text.split('/');
    if (/^\d+(\.\d+){0,2}\.?$/.test(text)) {
      const octets = text.split('.').filter(Boolean);
      return `${[...octets, 0, 0, 0].slice(0, 4).join('.')}/${octets.length * 8}`;
    }
    if (!isIP(address) || more.length > 0)
      refuse(`"${text}" is no address, and rules cannot test host names or variables`);
    if (!mask?.includes('.')) return text;
    const bits = mask
      .split('.')
      .map((octet) => Number(octet).toString(2).padStart(8, '0'))
      .join('');
    return /^1*0*$/.test(bits) && isIP(mask)
      ? `${address}/${bits.lastIndexOf('1') + 1}`
      : refuse(`${mask} is no netmask`);
  });
  return blocks.length > 0 ? tag('ip', { value: blocks.join(' ') }) : refuse('it names no address');
}

/** What one `Require` line or section asks for. */
export function requirementOf({ name, args, children }: Directive): Requirement {
  if (name === 'require') return provided(args);
  if (name === '<requireany') return anyOf(children.map(requirementOf));
  if (name !== '<requireall' || children.every(isNegative)) refuse('Apache lets nobody in by it');
  const parts = children.filter((child) => !isNegative(child)).map(requirementOf);
  const denied = anyOf(
    children
      .filter(isNegative)
      .flatMap((child) =>
        child.name === 'require' ? provided(child.args.slice(1)) : child.children.map(requirementOf),
      ),
  );
  if (denied.users) refuse('rules cannot keep out single logins');
  const logins = parts.filter(({ users }) => users);
  if (logins.length > 1) refuse('it asks for several kinds of login at once');
  return {
    anonymous: and(...parts.map((one) => one.anonymous), not(denied.anonymous)),
    loggedIn: and(...parts.map((one) => one.loggedIn), not(denied.anonymous)),
    users: logins[0]?.users,
  };
}

const isNegative = ({ name, args }: Directive): boolean => name === '<requirenone' || args[0]?.toLowerCase() === 'not';

function provided([kind = '', ...values]: readonly string[]): Requirement {
  const value = values.join(' ').toLowerCase();
  if (kind === 'all' && /^(granted|denied)$/.test(value)) return regardless(value === 'granted');
  if (kind === 'ip') return regardless(addressIn(values));
  if (kind === 'local') return regardless(addressIn(['127.0.0.0/8', '::1']));
  if (kind === 'ssl') return regardless(tag('ssl'));
  if (kind === 'method') return regardless(methodIn(values));
  if (kind === 'valid-user') return { anonymous: false, loggedIn: true, users: 'all' };
  if (kind === 'user' && value && !value.includes('%{')) return { anonymous: false, loggedIn: true, users: values };
  return refuse(
    kind === 'group'
      ? 'rules cannot read a group file; name the members with "Require user"'
      : `rules cannot test "${kind}"`,
  );
}

export function anyOf(parts: readonly Requirement[]): Requirement {
  const logins = parts.filter(({ users }) => users);
  const lists = logins.map(({ users = [] }) => users);
  if (new Set(lists.map(String)).size > 1 && logins.some(({ loggedIn }) => loggedIn !== true)) {
    refuse('different logins count for different requests');
  }
  const users = lists.includes('all') ? 'all' : [...new Set(lists.flat())];
  return {
    anonymous: or(...parts.map((one) => one.anonymous)),
    loggedIn: or(...parts.map((one) => one.loggedIn)),
    users: logins.length > 0 ? users : undefined,
  };
}
