import {
  type Answer,
  type AnswerOf,
  addVary,
  type Context,
  defineExtension,
  defineTag,
  found,
  type Headers,
  next,
  type Reply,
  type Request,
} from 'ozoned';

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const ORIGIN_FORM = /^(\*|null|[a-z][a-z0-9+.-]*:\/\/[^/\\*@?#]+)$/;
const ORIGIN = { test: (text: string) => ORIGIN_FORM.test(text) && (!text.includes(':') || URL.canParse(text)) };

const cors = defineTag({
  description:
    "Answers preflights, and lets other origins read an earlier step's response. Lists are separated by commas or spaces.",
  userSafe: true,
  attributes: {
    max_age: { type: 'duration', description: 'Seconds for which browsers may cache a preflight response.' },
    credentials: {
      type: 'boolean',
      default: false,
      description: 'Whether requests may carry cookies and passwords. Set `origins` too.',
    },
    methods: { description: 'The methods that a preflight may ask for. Default: any.' },
    exposed_headers: { description: 'Further response headers that scripts may read.' },
    origins: {
      description: 'The allowed origins, each `SCHEME://HOST[:PORT]`, or `*`. No partial wildcards. Default: any.',
    },
    always: {
      type: 'boolean',
      default: false,
      description: 'Covers the final response, errors included. Write the tag before the steps that respond or refuse.',
    },
  },
  children: {},
  create({ attributes }, context) {
    const { credentials } = attributes;
    const maxAge = attributes.max_age && Math.ceil(attributes.max_age);
    const methods = readList(attributes.methods?.toUpperCase(), 'methods', TOKEN, context);
    const exposed = readList(attributes.exposed_headers, 'exposed_headers', TOKEN, context)?.join(', ');
    const origins = readList(attributes.origins?.toLowerCase(), 'origins', ORIGIN, context)?.map(serializeOrigin);
    const anyOrigin = !origins || origins.includes('*');
    if (credentials && anyOrigin && !context.ancestors.includes('if')) {
      const hint = 'Add origins="https://app.example", or put it inside an <if> on the Origin header.';
      context.warn("every web site can read these responses with its visitors' cookies", {
        attribute: 'credentials',
        hint,
      });
    }

    function allowHeaders({ headers: { origin }, explain }: Request): Headers | undefined {
      const allowed = origin !== undefined && (anyOrigin || origins.includes(origin));
      explain?.(origin === undefined ? 'the request has no Origin' : `${origin} is ${allowed ? '' : 'not '}allowed`);
      if (!allowed) return undefined;
      return {
        'access-control-allow-origin': origin,
        'access-control-allow-credentials': credentials ? 'true' : undefined,
      };
    }

    function preflight(request: Request): Reply | undefined {
      const method = request.headers['access-control-request-method'] ?? '';
      if (methods && !methods.includes(method) && !methods.includes('*')) {
        request.explain?.(`the method ${method} is not allowed`);
        return undefined;
      }
      const granted = allowHeaders(request);
      const headers = {
        ...granted,
        'access-control-allow-methods': methods?.includes(method) ? methods.join(', ') : method,
        'access-control-allow-headers': request.headers['access-control-request-headers'],
        'access-control-max-age': maxAge?.toString(),
        vary: 'Origin, Access-Control-Request-Method, Access-Control-Request-Headers',
      };
      return granted && { status: 204, headers };
    }

    function answerPreflight(request: Request): Answer {
      const reply = isPreflight(request) ? preflight(request) : undefined;
      return reply ? found(reply) : next();
    }

    function share(request: Request, response: Reply): AnswerOf<'found'> {
      const granted = isPreflight(request) ? undefined : allowHeaders(request);
      const headers = {
        ...response.headers,
        ...granted,
        ...(granted && exposed && { 'access-control-expose-headers': exposed }),
      };
      // Also without an Origin, or a cache would give this response to a request that has one.
      addVary(headers, 'Origin');
      return found({ ...response, headers });
    }

    const traits = { responds: 'without-body' } as const;
    if (!attributes.always) {
      const filter = (request: Request, response: Reply): Answer => {
        const answer = answerPreflight(request);
        return answer.kind === 'found' ? answer : share(request, response);
      };
      return { traits, handle: answerPreflight, filter };
    }

    // The request as it was here: a later step may change its Origin for an upstream.
    const reached = new WeakMap<object, Request>();
    function reach(request: Request): Answer {
      reached.set(request.locals, request);
      return answerPreflight(request);
    }
    const onPreResponse = (last: Request, response: Reply) => share(reached.get(last.locals) ?? last, response);
    return { traits, handle: reach, filter: reach, hooks: { onPreResponse } };
  },
});

/** Without a default port, and with the name in ASCII. */
function serializeOrigin(origin: string): string {
  return /^https?:/.test(origin) ? new URL(origin).origin : origin;
}

function isPreflight({ method, headers }: Request): boolean {
  return method === 'OPTIONS' && headers['access-control-request-method'] !== undefined;
}

function readList(
  text: string | undefined,
  attribute: string,
  form: Pick<RegExp, 'test'>,
  context: Context,
): string[] | undefined {
  const items = text?.split(/[\s,]+/).filter(Boolean);
  const bad = items?.find((item) => !form.test(item));
  if (bad === undefined) return items;
  const hint =
    form === ORIGIN
      ? 'An origin is a scheme and a host, such as https://app.example, with no path.'
      : 'Separate names with commas.';
  return context.fail(`bad "${attribute}" on <cors>: "${bad}"`, { attribute, hint });
}

export default defineExtension({
  name: 'cors',
  description: 'lets pages of other origins read responses',
  tags: { cors },
});
