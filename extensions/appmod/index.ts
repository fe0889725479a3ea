import { type Context, defineExtension, defineTag, found, type Step, stopAll } from 'ozoned';
import { forwardedUrl } from 'ozoned/toolkit';
import { callFetch, type FetchHandler } from './call-fetch.js';
import { nodeCaller } from './call-node.js';
import { asFetchHandler, asFramework, asListener, isExpressRouter, type NodeApp } from './recognise.js';

const NOT_IN_FETCH = new Set(['CONNECT', 'TRACE', 'TRACK']);

const HINTS = {
  fetch: 'Write "export default (request) => new Response(...)", or export an object with a fetch method.',
  node: 'Export a (req, res) listener, an Express, Fastify or Koa application, or an http.Server that has a listener.',
  any: 'Write "export default app", with an Express, Fastify, Koa or Hono application, an http.Server or a Fetch handler.',
};

/** An application's file, and the part of the URL that it gets. */
interface Mount {
  readonly module: string;
  readonly part: 'whole' | 'below-site';
}

/** The applications to close when the worker stops, by their export: one may be mounted twice. */
const mounted = () => new Map<unknown, { module: string; app: NodeApp }>();

const app = defineTag({
  description: 'Answers every request that reaches it with an application.',
  attributes: {
    module: {
      required: true,
      description:
        'A JavaScript or TypeScript file whose default export is an Express, Fastify or Koa application, an `http.Server`, or a Fetch handler: a function from a `Request` to a `Response`, or an object with such a `fetch` method.',
    },
    interface: {
      type: ['fetch', 'node'],
      description: '`node` for a `(req, res)` listener, `fetch` for a Fetch handler. Default: detected.',
    },
    strip: {
      type: 'boolean',
      default: true,
      description: "Whether the application's URL is relative to the site. `false` keeps the site's path prefix.",
    },
  },
  children: {},
  async create({ attributes: { module, interface: kind, strip } }, context: Context) {
    const mount: Mount = { module, part: strip ? 'below-site' : 'whole' };
    const exported = await context.importModule(module);
    const fail: (problem: string, hint: string) => never = (problem, hint) =>
      context.fail(`the default export of ${module} ${problem}`, { attribute: 'module', hint });
    if (isExpressRouter(exported)) fail('is a router', 'Write "export default express().use(router)".');

    const nodeApp = kind === 'fetch' ? undefined : recognise(exported, kind);
    if (nodeApp) {
      context.shared(mounted).set(exported, { module, app: nodeApp });
      return nodeStep(nodeApp, mount, context);
    }
    if (kind === 'node') fail('is no Node application', HINTS.node);
    const handler = asFetchHandler(exported);
    if (!handler) fail(`is no Fetch handler${kind ? '' : ' or Node application'}`, HINTS[kind ?? 'any']);
    return fetchStep(handler, mount);
  },
});

function recognise(exported: unknown, kind: 'node' | undefined): NodeApp | undefined {
  if (kind === 'node') return asFramework(exported) ?? asListener(exported);
  return typeof (Object(exported) as { fetch?: unknown }).fetch === 'function' ? undefined : asFramework(exported);
}

function fetchStep(handler: FetchHandler, { module, part }: Mount): Step {
  return {
    traits: { serves: {} },
    handle(request) {
      if (NOT_IN_FETCH.has(request.method)) return stopAll(501);
      const url = request.origin + forwardedUrl(request, part);
      // A host such as 1.2.3.999 passes for a name in HTTP, but not in a URL.
      if (!URL.canParse(url)) return stopAll(400, { reason: 'the Host header is malformed' });
      request.explain?.(`${module} gets ${url}`);
      return found(() => callFetch(handler, request, url));
    },
  };
}

async function nodeStep(app: NodeApp, { module, part }: Mount, context: Context): Promise<Step> {
  try {
    await app.ready?.();
  } catch (error) {
    context.fail(`${module} cannot start: ${error instanceof Error ? error.message : error}`, { attribute: 'module' });
  }
  if (app.server.listening) {
    const hint = 'Remove its call of listen(): requests to that port pass no rule of this configuration.';
    context.warn(`${module} listens on a port of its own`, { attribute: 'module', hint });
  }
  const call = nodeCaller(app, (err, { url, id }) =>
    context.logger.error({ err, extension: 'appmod', url, id }, `${module} failed after its response`),
  );
  return {
    traits: { serves: {} },
    handle(request) {
      if (request.method === 'CONNECT') return stopAll(501);
      const url = forwardedUrl(request, part);
      request.explain?.(`${module} gets ${url}`);
      return found(() => call(request, url));
    },
  };
}

export default defineExtension({
  name: 'appmod',
  description: 'mounts an Express, Fastify, Koa or Hono application, or any Node or Fetch handler',
  tags: { app },
  hooks: {
    async onPostStop({ shared, logger }) {
      const close = async ({ module, app }: { module: string; app: NodeApp }): Promise<void> => {
        try {
          await app.close?.();
        } catch (err) {
          logger.error({ err, extension: 'appmod' }, `${module} failed to close`);
        }
      };
      await Promise.all(Array.from(shared(mounted).values(), close));
    },
  },
});
