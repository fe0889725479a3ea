import { validateHeaderName } from 'node:http';
import { type AnswerOf, type Context, defineExtension, defineTag, found, type Reply, type Request } from 'ozoned';
import { checkLength, substitute } from './substitute.js';
import { checkUserHeaders, checkUserRule } from './user-limits.js';

const FRAMING =
  /^(connection|content-length|content-range|http2-settings|keep-alive|proxy-connection|te|trailer|transfer-encoding|upgrade)$/;

const outputfilter = defineTag({
  userSafe: true,
  attributes: {
    header: { required: true },
    dest: { type: 'text-template', required: true },
    regexp: { type: 'pattern' },
    replace: { type: 'boolean' },
    always: { type: 'boolean', default: false },
  },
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
      const values = change(Object.hasOwn(response.headers, name) ? [response.headers[name] ?? []].flat() : []);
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
  userSafe: true,
  attributes: { code: { type: 'integer', required: true, min: 200, max: 599 } },
  create: ({ attributes: { code } }) => ({
    filter(request, response) {
      request.explain?.(`it was ${response.status}`);
      return found({ ...response, status: code });
    },
  }),
});

export default defineExtension({
  name: 'outputfilter',
  description: "changes a response's headers or status",
  tags: { outputfilter, sethttpcode },
});
