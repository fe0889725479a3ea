import {
  type AnswerOf,
  defineExtension,
  defineTag,
  found,
  type Match,
  type Pattern,
  type Reply,
  type Request,
} from 'ozoned';
import { oneContentType } from './content-type.js';
import { checkAction, checkName } from './header-rule.js';
import { requestheader } from './request-header.js';
import { securityheaders } from './security-headers.js';
import { checkUserHeaders, checkUserRule } from './user-limits.js';

const outputfilter = defineTag({
  description: "Adds a header to an earlier step's response, unless it has it; or changes or removes one.",
  userSafe: true,
  attributes: {
    header: {
      required: true,
      description:
        "The header's name, in any case. Framing headers are refused, and in a user's file those that affect the whole host.",
    },
    dest: {
      type: 'text-template',
      description: 'A template for the value, or with `regexp` for each replacement.',
    },
    regexp: {
      type: 'pattern',
      description:
        'Replaces each match in each value; with `remove`, picks the values. Unlike other patterns, it is not anchored. Cannot be combined with `replace`.',
    },
    replace: { type: 'boolean', description: '`true` replaces any existing values, and `false` appends one.' },
    remove: { type: 'boolean', default: false, description: 'Removes the header. It takes the place of `dest`.' },
    always: {
      type: 'boolean',
      default: false,
      description:
        'Changes the final response, errors and redirects included. Write the tag before the steps that respond or refuse.',
    },
  },
  children: {},
  create({ attributes }, context) {
    const { header, dest, regexp, replace, remove, always } = attributes;
    const name = checkName(header, 'response', context);
    checkAction('outputfilter', attributes, context);
    if (regexp && replace !== undefined)
      context.fail('<outputfilter> takes "regexp" or "replace", not both', { attribute: 'replace' });
    if (remove && name === 'date') context.fail('the server gives every response a Date', { attribute: 'header' });
    if (remove && replace !== undefined)
      context.fail('<outputfilter> takes "remove" or "replace", not both', { attribute: 'replace' });
    const fixed = dest?.readsRequest ? undefined : dest?.expand();
    const encode = name === 'set-cookie' ? inCookie : undefined;
    const { user } = context;
    if (user) checkUserRule(header, remove ? '' : regexp ? undefined : fixed, user, context);
    if (dest?.source === '' && (!regexp || /^\^?\.[*+]\$?$/.test(regexp.source))) {
      const hint = `Write <outputfilter header="${header}" remove="true"/>.`;
      context.warn('an empty "dest" does not remove the header', { attribute: 'dest', hint });
    }

    function change(old: string[], request: Request): string[] {
      if (!dest) return regexp ? old.filter((one) => !regexp.search(one)) : [];
      if (regexp) return old.map((one) => substitute(one, regexp, (match) => dest.expand(match, request, encode)));
      if (replace === undefined && old.length > 0) return old;
      const value = fixed ?? (dest.expand(undefined, request, encode) || []);
      return (replace === false ? [...old, value] : [value]).flat();
    }

    function filter(request: Request, response: Reply): AnswerOf<'found'> {
      const old = Object.hasOwn(response.headers, name) ? [response.headers[name] ?? []].flat() : [];
      const values = name === 'content-type' ? oneContentType(change(old, request), old) : change(old, request);
      const line = values.join(', ');
      checkLength(line);
      request.explain?.(values.length > 0 ? `${name}: ${line}` : `there is no ${name} header`);
      const headers = { ...response.headers, [name]: values.length > 1 ? values : values[0] };
      if (user) checkUserHeaders(headers);
      return found({ ...response, headers });
    }
    const defaultsHeader = dest && !regexp && replace === undefined ? name : undefined;
    return always ? { hooks: { onPreResponse: filter } } : { traits: { defaultsHeader }, filter };
  },
});

/** A semicolon would let the client add attributes to the cookie. */
const inCookie = (value: string): string => value.replace(/[;,"\\\s]/g, encodeURIComponent);

const sethttpcode = defineTag({
  description: "Changes the status of an earlier step's response.",
  userSafe: true,
  attributes: { code: { type: 'integer', required: true, min: 200, max: 599, description: 'The new status.' } },
  children: {},
  create: ({ attributes: { code } }) => ({
    filter(request, response) {
      request.explain?.(`it was ${response.status}`);
      return found({ ...response, status: code });
    },
  }),
});

const MAX_LENGTH = 16 * 1024;

/** Rules that feed each other could otherwise double a value again and again. */
function checkLength(text: string): void {
  if (text.length > MAX_LENGTH) throw new Error(`the header has grown beyond ${MAX_LENGTH} characters`);
}

/** Replaces every match in a header's value. */
function substitute(text: string, pattern: Pattern, expand: (match: Match) => string): string {
  let result = '';
  let copied = 0;
  for (let match = pattern.search(text), first = true; match; first = false) {
    const start = match.starts[0] ?? 0;
    const end = start + (match.groups[0]?.length ?? 0);
    // The empty match that follows a match is not another one: `.*` replaces a value once.
    if (first || end > copied) result += text.slice(copied, start) + expand(match);
    checkLength(result);
    copied = end;
    match = pattern.search(text, end > start ? end : end + 1);
  }
  return result + text.slice(copied);
}

export default defineExtension({
  name: 'outputfilter',
  description: "changes a response's headers or status, or a request's headers",
  tags: { outputfilter, requestheader, securityheaders, sethttpcode },
});
