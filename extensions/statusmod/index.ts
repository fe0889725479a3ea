import { setTimeout as sleep } from 'node:timers/promises';
import { type Answer, type Context, defineExtension, defineTag, found, next, type Page, type Step } from 'ozoned';
import { Metrics } from './metrics.js';

const NO_STORE = { 'cache-control': 'no-store' };
const NOT_ALLOWED = next(405, { headers: { allow: 'GET, HEAD' } });

const metrics = (): Metrics => new Metrics();
const health = (): { stopping: boolean; grace: number } => ({ stopping: false, grace: 0 });

/** A step that answers for one path of its site. */
function endpoint(path: string, response: () => Page, context: Context): Step {
  const subPath = path.replace(/^\//, '');
  if (/\/\/|[?#%]|(^|\/)\.\.?(\/|$)/.test(subPath))
    context.fail(`"${path}" is not a plain path below the site`, { attribute: 'path' });
  return {
    handle(request): Answer {
      const matches = request.subPath === subPath;
      request.explain?.(`"${request.subPath}" is ${matches ? 'its path' : `not ${subPath}`}`);
      if (!matches) return next();
      return request.method === 'GET' || request.method === 'HEAD' ? found(response()) : NOT_ALLOWED;
    },
  };
}

const healthTag = defineTag({
  description: 'Answers 200, even during a reload, or 503 once the server is shutting down.',
  attributes: {
    path: {
      required: true,
      description: 'The path below the site at which it answers GET and HEAD, for anyone who reaches it.',
    },
    grace: {
      type: 'duration',
      default: 0,
      max: 3600,
      description: 'Seconds that the ports stay open at shutdown, within `<shutdowntimeout>`.',
    },
  },
  children: {},
  create({ attributes: { path, grace } }, context) {
    const state = context.shared(health);
    state.grace = Math.max(state.grace, grace);
    const response = (): Page => ({
      status: state.stopping ? 503 : 200,
      headers: NO_STORE,
      body: state.stopping ? 'stopping\n' : 'ok\n',
    });
    return endpoint(path, response, context);
  },
});

const metricsTag = defineTag({
  description:
    "Answers with the request counts, durations and memory of all hosts and workers, in Prometheus's text format.",
  attributes: {
    path: {
      required: true,
      description: 'The path below the site at which it answers GET and HEAD, for anyone who reaches it.',
    },
  },
  children: {},
  create({ attributes: { path } }, context) {
    const response: Page = async () => {
      const { type, text } = await context.shared(metrics).scrape(context);
      return { headers: { ...NO_STORE, 'content-type': type }, body: text };
    };
    return endpoint(path, () => response, context);
  },
});

export default defineExtension({
  name: 'statusmod',
  description: 'answers health checks, and counts requests for Prometheus',
  tags: { health: healthTag, metrics: metricsTag },
  commands: {
    snapshot: (_, context) => context.shared(metrics).snapshot(context),
    remember: ([counts = '[]'], context) => context.shared(metrics).totals.add(JSON.parse(counts)),
  },
  hooks: {
    onRequest({ locals }, context) {
      context.shared(metrics).begin(locals);
      return next();
    },
    onPostResponse: ({ locals, method }, { status }, context) => context.shared(metrics).end(locals, method, status),
    async onPreStop(context, reason) {
      // After a reload the server is as healthy as ever, whatever becomes of this worker.
      if (reason !== 'shutdown') return;
      const state = context.shared(health);
      state.stopping = true;
      if (state.grace > 0) await sleep(state.grace * 1000);
    },
  },
});
