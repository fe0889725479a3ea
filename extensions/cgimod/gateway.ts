import {
  type Context,
  type Element,
  found,
  HttpError,
  next,
  type Reply,
  type Request,
  retryWith,
  type Step,
  subResult,
} from 'ozoned';
import { forwardedUrl } from 'ozoned/toolkit';
import { type ScriptCall, toBytes } from './environment.js';
import { asRedirect, type Backend, runScript } from './run-script.js';
import type { Locator } from './script.js';

export const GATEWAY_CHILDREN = {
  setenv: {
    description: "Sets an environment variable, overriding ozoned's value.",
    attributes: {
      var: { required: true, description: 'The name of the variable.' },
      val: { required: true, description: 'Its value.' },
    },
  },
} as const;

/** The step that `<cgi>`, `<fastcgi>` and `<php>` have in common. */
export async function gatewayStep(
  children: readonly Element[],
  locate: Locator,
  backend: Backend,
  context: Context,
): Promise<Step> {
  const extra = Object.fromEntries(context.read(children, { setenv: (element) => readVariable(element, context) }));
  const redirects = new WeakMap<Request, Request>();

  async function run(request: Request, script: ScriptCall): Promise<Reply> {
    const reply = await runScript(request, script, { backend, extra, logger: context.logger });
    if ('body' in reply) return reply;
    try {
      redirects.set(request, redirected(request, reply.localRedirect));
    } catch {
      // `withUrl` would blame the client.
      const cause = `${script.file}: it redirects to the malformed URL ${JSON.stringify(reply.localRedirect)}`;
      throw new HttpError(502, undefined, { cause });
    }
    return asRedirect(reply);
  }

  // A response function cannot ask for a retry, so a second step turns a local redirect into one.
  const answer = subResult(
    await context.compile([
      {
        async handle(request) {
          const script = await locate(request);
          if ('kind' in script) return script;
          // The script may route by its URL. The rules for that come before the hooks and the body.
          forwardedUrl(request, 'original');
          return (await backend.check?.(script, request)) ?? found(() => run(request, script));
        },
      },
      {
        filter(request) {
          const target = redirects.get(request);
          return target ? retryWith(target) : next();
        },
      },
    ]),
  );
  return { handle: () => answer };
}

function readVariable(element: Element, context: Context): [string, string] {
  const { var: name, val } = context.attributes(element, GATEWAY_CHILDREN.setenv.attributes);
  if (!/^[A-Za-z_]\w*$/.test(name)) throw new Error(`"${name}" is not the name of a variable`);
  return [name, toBytes(val)];
}

function redirected(request: Request, url: string): Request {
  const kept = Object.entries(request.headers).filter(
    ([name]) => !/^(content-.*|transfer-encoding|expect)$/.test(name),
  );
  const get = request.with({ method: request.method === 'HEAD' ? 'HEAD' : 'GET', headers: Object.fromEntries(kept) });
  return get.withUrl(url);
}
