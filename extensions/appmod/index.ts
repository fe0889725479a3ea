import { type Context, defineExtension, defineTag, encodePath, found, stopAll } from 'ozoned';
import { callApp, type FetchHandler } from './call-app.js';

const NOT_IN_FETCH = new Set(['CONNECT', 'TRACE', 'TRACK']);

const app = defineTag({
  attributes: { module: { required: true } },
  async create({ attributes: { module } }, context: Context) {
    const exported = await context.importModule(module);
    const handler = toHandler(exported);
    if (!handler) {
      const hint = 'Write "export default (request) => new Response(...)", or export an object with a fetch method.';
      context.fail(`the default export of ${module} is no Fetch handler`, { attribute: 'module', hint });
    }
    return {
      traits: { serves: {} },
      handle(request) {
        if (NOT_IN_FETCH.has(request.method)) return stopAll(501);
        const url = `${request.origin}/${encodePath(request.subPath)}${request.query && `?${request.query}`}`;
        // A host such as 1.2.3.999 passes for a name in HTTP, but not in a URL.
        if (!URL.canParse(url)) return stopAll(400, { reason: 'the Host header is malformed' });
        request.explain?.(`${module} gets ${url}`);
        return found(() => callApp(handler, request, url));
      },
    };
  },
});

function toHandler(exported: unknown): FetchHandler | undefined {
  const { fetch } = Object(exported) as { fetch?: unknown };
  if (typeof fetch === 'function') return fetch.bind(exported) as FetchHandler;
  return typeof exported === 'function' ? (exported as FetchHandler) : undefined;
}

export default defineExtension({
  name: 'appmod',
  description: 'mounts a Fetch handler, such as a Hono application',
  tags: { app },
});
