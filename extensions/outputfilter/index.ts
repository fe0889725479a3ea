import { validateHeaderName } from 'node:http';
import {
  type AnswerOf,
  type Context,
  defineExtension,
  defineTag,
  found,
  type Pattern,
  type Reply,
  type Request,
  type TextTemplate,
} from 'ozoned';
import { oneContentType } from './content-type.js';
import { securityheaders } from './security-headers.js';
import { checkUserHeaders, checkUserRule } from './user-limits.js';

const FRAMING =
  /^(connection|content-length|content-range|http2-settings|keep-alive|proxy-connection|te|trailer|transfer-encoding|upgrade)$/;

const outputfilter = defineTag({
  description: "Adds a header to an earlier step's response, unless it has it.",
  userSafe: true,
  attributes: {
    header: {
      required: true,
      description:
        "The header's name, in any case. Framing headers are refused, and in a user's file those that affect the whole host.",
    },
    dest: {
      type: 'text-template',
      required: true,
      description: 'A template for the value, or with `regexp` for each replacement.',
    },
    regexp: {
      type: 'pattern',
      description:
        'Replaces each match in each value. Unlike other patterns, it is not anchored. Cannot be combined with `replace`.',
    },
    replace: { type: 'boolean', description: '`true` replaces any existing values, and `false` appends one.' },
    always: {
      type: 'boolean',
      default: false,
      description:
        'Changes the final response, errors and redirects included. Write the tag before the steps that respond or refuse.',
    },
  },
  children: {},
  create({ attributes: { header, dest, regexp, replace, always } }, context) {
    const name = checkName(header, context);
    if (regexp && replace !== undefined)
      context.fail('<outputfilter> takes "regexp" or "replace", not both', { attribute: 'replace' });
    const value = dest.expand();
    const { user } = context;
    if (user) checkUserRule(header, regexp ? undefined : value, user, context);

    function change(old: string[]): string[] {
      if (regexp) return old.map((one) => substitute(one, regexp, dest));
      if (replace === undefined && old.length > 0) return old;
      return replace === false ? [...old, value] : [value];
    }

    function filter(request: Request, response: Reply): AnswerOf<'found'> {
      const old = Object.hasOwn(response.headers, name) ? [response.headers[name] ?? []].flat() : [];
      const values = name === 'content-type' ? oneContentType(change(old), old) : change(old);
      const line = values.join(', ');
      checkLength(line);
      request.explain?.(values.length > 0 ? `${name}: ${line}` : `there is no ${name} header`);
      const headers = { ...response.headers, [name]: values.length > 1 ? values : values[0] };
      if (user) checkUserHeaders(headers);
      return found({ ...response, headers });
    }
    return always ? { hooks: { onPreResponse: filter } } : { filter };
  },
});

function checkName(header: string, context: Context): string {
  const name = header.toLowerCase();
  const blame = { attribute: 'header' };
  try {
    validateHeaderName(header);
  } catch {
    context.fail(`"${header}" is not the name of a header`, blame);
  }
  if (FRAMING.test(name)) context.fail(`${header} frames the response, so only the server can set it`, blame);
  return name;
}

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
function substitute(text: string, pattern: Pattern, template: TextTemplate): string {
  let result = '';
  let copied = 0;
  for (let match = pattern.search(text), first = true; match; first = false) {
    const start = match.starts[0] ?? 0;
    const end = start + (match.groups[0]?.length ?? 0);
    // The empty match that follows a match is not another one: `.*` replaces a value once.
    if (first || end > copied) result += text.slice(copied, start) + template.expand(match);
    checkLength(result);
    copied = end;
    match = pattern.search(text, end > start ? end : end + 1);
  }
  return result + text.slice(copied);
}

export default defineExtension({
  name: 'outputfilter',
  description: "changes a response's headers or status",
  tags: { outputfilter, securityheaders, sethttpcode },
});
