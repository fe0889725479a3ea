import { validateHeaderName } from 'node:http';
import { type AnswerOf, type Context, defineExtension, defineTag, found, type Reply, type Request } from 'ozoned';
import { substitute } from './substitute.js';

const FRAMING =
  /^(connection|content-length|content-range|http2-settings|keep-alive|proxy-connection|te|trailer|transfer-encoding|upgrade)$/;
const BINDS_ORIGIN =
  /^(strict-transport-security|alt-svc|service-worker-allowed|clear-site-data|nel|report-to|public-key-pins)$/;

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

    function change(old: string[]): string[] {
      if (regexp) return old.map((one) => substitute(one, regexp, dest));
      if (replace === undefined && old.length > 0) return old;
      return replace === false ? [...old, value] : [value];
    }

    function filter(request: Request, response: Reply): AnswerOf<'found'> {
      const values = change(Object.hasOwn(response.headers, name) ? [response.headers[name] ?? []].flat() : []);
      request.explain?.(values.length > 0 ? `${name}: ${values.join(', ')}` : `there is no ${name} header`);
      return found({ ...response, headers: { ...response.headers, [name]: values.length > 1 ? values : values[0] } });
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
  if (context.user && BINDS_ORIGIN.test(name)) {
    context.fail(`${header} binds every site of the host, so it is not allowed in a user's file`, blame);
  }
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
