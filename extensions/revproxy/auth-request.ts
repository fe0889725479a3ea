import { Readable } from 'node:stream';
import {
  type Answer,
  type Context,
  type Credentials,
  continueWith,
  defineTag,
  encodePath,
  found,
  foundStop,
  type Headers,
  HttpError,
  next,
  type Reply,
  type Request,
} from 'ozoned';
import { vouchHeaders } from 'ozoned/toolkit';
import { readAddresses } from './addresses.js';
import { Upstream } from './balancer.js';
import { CONNECTION_ATTRIBUTES, connectionsFor } from './connections.js';
import { hyphenated, isHopByHop, upstreamHeaders } from './headers.js';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const ABOUT_THE_BODY = /^(content-.*|if-.*|range|te|x-original-.*)$/;
const USER_HEADERS = ['remote-user', 'x-auth-request-user', 'x-forwarded-user', 'x-authentik-username'];
const GROUP_HEADERS = ['remote-groups', 'x-auth-request-groups', 'x-forwarded-groups', 'x-authentik-groups'];

export const authrequest = defineTag({
  description:
    'Asks a service about each request. After a 2xx the request goes on; a 3xx or 4xx goes to the client; anything else gives 502.',
  attributes: {
    to: { required: true, description: "The service's URL, `HOST:PORT/PATH` or `unix:SOCKET:/PATH`." },
    copy: {
      default: '',
      description:
        "Headers to copy from the service's 2xx response into the request. The client's headers of these names are always removed.",
    },
    user: {
      description:
        "The response header with the visitor's name. Default: `Remote-User`, `X-Auth-Request-User`, `X-Forwarded-User` or `X-Authentik-Username`.",
    },
    groups: {
      description:
        'The one with their groups, separated by commas, semicolons or bars. Default: `Remote-Groups`, `X-Auth-Request-Groups`, `X-Forwarded-Groups` or `X-Authentik-Groups`.',
    },
    ...CONNECTION_ATTRIBUTES,
  },
  children: {},
  create({ attributes }, context) {
    const [, service = '', target = '/'] =
      /^(unix:[^:]+|\w+:\/\/[^/?]*|[^/?\s,]*:\d+):?(\/[!-~]*)?$/.exec(attributes.to) ?? [];
    if (!service) {
      context.fail(`"${attributes.to}" is not the URL of a service`, {
        attribute: 'to',
        hint: 'Write HOST:PORT/PATH, https://HOST/PATH or unix:SOCKET:/PATH.',
      });
    }
    const upstreams = readAddresses(service, context).map((address) => new Upstream(address));
    const copied = attributes.copy
      .toLowerCase()
      .split(/[\s,]+/)
      .filter(Boolean);
    const invalid = copied.find(
      (name) => !HEADER_NAME.test(name) || /^(host|content-length|transfer-encoding)$/.test(name),
    );
    if (invalid) context.fail(`"${invalid}" is not a header that can be copied`, { attribute: 'copy' });
    for (const name of copied.filter((one) => one.includes('*'))) {
      context.warn(`"${name}" copies nothing, because "copy" takes no wildcards`, {
        attribute: 'copy',
        hint: 'Name each header, as in copy="Remote-User Remote-Groups".',
      });
    }
    for (const name of copied.filter(isHopByHop))
      context.warn(`"${name}" is about one connection, and no upstream will get it`, { attribute: 'copy' });
    const userHeaders = readHeaderName(attributes.user, 'user', context);
    const groupHeaders = readHeaderName(attributes.groups, 'groups', context);
    const withheld = new Set([...copied, ...(userHeaders ?? []), ...(groupHeaders ?? [])].map(hyphenated));
    const pool = connectionsFor(attributes, context);
    const admitted = new WeakMap<object, Headers>();

    function ask(request: Request): Promise<Reply> {
      const uri = encodePath(request.path) + (request.query && `?${request.query}`);
      const kept = Object.entries(upstreamHeaders(request, false)).filter(
        ([name]) => !ABOUT_THE_BODY.test(hyphenated(name)) && !withheld.has(hyphenated(name)),
      );
      const headers = {
        ...Object.fromEntries(kept),
        'x-forwarded-method': request.method,
        'x-forwarded-uri': uri,
        'x-original-method': request.method,
        'x-original-url': request.origin + uri,
      };
      return pool.forward(
        { request, method: 'GET', target, headers, upgrade: undefined, body: undefined, fresh: false },
        upstreams,
      );
    }

    function pass(request: Request): Answer {
      const given = admitted.get(request.locals) ?? {};
      return continueWith(vouchHeaders(request, Object.fromEntries(copied.map((name) => [name, given[name]]))));
    }

    return {
      async authenticate(request): Promise<Credentials | Answer> {
        if (request.explain) {
          request.explain(`${attributes.to} would be asked; this goes on as if it agreed`, { assumed: true });
          return pass(request);
        }
        const reply = await ask(request);
        const { status, headers, body } = reply;
        if (status >= 300 && status < 500) return foundStop(reply);
        if (body instanceof Readable) body.resume();
        if (status >= 500)
          throw new HttpError(502, undefined, { cause: `the service ${attributes.to} answered ${status}` });
        admitted.set(request.locals, headers);
        // LemonLDAP::NG sends each header twice. Two different names are none.
        const [user, other] = valuesOf(userHeaders ?? USER_HEADERS, headers);
        if (!user || other !== undefined) return pass(request);
        const groups = valuesOf(groupHeaders ?? GROUP_HEADERS, headers).flatMap((line) => line.split(/\s*[,;|]\s*/));
        return { user, scheme: 'AuthRequest', ...(groups.length > 0 && { groups }) };
      },
      handle: pass,
      hooks: {
        // A service renews its session by a cookie on its consent.
        onPreResponse({ locals }, response) {
          const cookies = admitted.get(locals)?.['set-cookie'];
          if (!cookies) return next();
          const all = [response.headers['set-cookie'] ?? [], cookies].flat();
          return found({ ...response, headers: { ...response.headers, 'set-cookie': all } });
        },
      },
    };
  },
});

function readHeaderName(name: string | undefined, attribute: string, context: Context): [string] | undefined {
  if (name === undefined) return undefined;
  if (!HEADER_NAME.test(name))
    context.fail(`"${attribute}" must be the name of one header, not "${name}"`, { attribute });
  return [name.toLowerCase()];
}

/** The distinct values of the first of these headers that has any. */
function valuesOf(names: readonly string[], headers: Headers): string[] {
  const values = names.map((name) => headers[name]).find(Boolean) ?? [];
  return Array.from(new Set([values].flat()), (value) => Buffer.from(value, 'latin1').toString());
}
