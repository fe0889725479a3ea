import type { Reply } from 'ozoned';
import {
  type AttributeValues,
  type Context,
  defineExtension,
  defineTag,
  found,
  next,
  type Request,
  type ServerContext,
  type Step,
  URL_RULE_ATTRIBUTES,
  urlRule,
} from 'ozoned';
import { forwardedUrl, type Metric } from 'ozoned/toolkit';
import { checkDestination, readAddresses } from './addresses.js';
import { authrequest } from './auth-request.js';
import { balancer, readWeights, STRATEGIES, Upstream } from './balancer.js';
import { CONNECTION_ATTRIBUTES, closeConnections, connectionsFor } from './connections.js';
import { upstreamHeaders } from './headers.js';
import { checkHealth } from './health.js';
import type { ConnectOptions } from './outgoing.js';
import { relay } from './relay.js';
import { ReplayableBody } from './replayable-body.js';

const ATTRIBUTES = {
  to: {
    description:
      'The upstreams: `HOST:PORT` or `:PORT` for plain HTTP, `http://HOST:PORT`, `https://HOST:PORT`, `h2c://HOST:PORT` or `unix:PATH`. They get the full path and query.',
  },
  strip: { type: 'boolean', description: "If `true`, removes the site's path prefix." },
  balance: {
    type: STRATEGIES,
    description:
      '`round-robin`, `least-connections`, or `client-hash`, which pins each IP address to one upstream. Default: `round-robin`.',
  },
  weights: {
    description: "Each upstream's share under any `balance`, in the order of `to`, as in `3 1`. Default: equal.",
  },
  health: { description: 'A health check path, which each worker requests from each upstream every two seconds.' },
  ...URL_RULE_ATTRIBUTES,
  dest: {
    type: 'url-template',
    description:
      'A template for one `http://` or `https://` URL. The query is forwarded only if the pattern captures it.',
  },
  keephost: {
    type: 'boolean',
    description:
      "Whether to send the client's `Host` rather than the upstream's name. Default: `true` with `to`, `false` with `dest`.",
  },
  nopipeline: { type: 'boolean', default: false, description: 'Opens a new HTTP/1.1 connection for each request.' },
  ...CONNECTION_ATTRIBUTES,
} as const;

type Attributes = AttributeValues<typeof ATTRIBUTES>;
type Proxy = (request: Request, target: string, upstreams: readonly Upstream[]) => Promise<Reply>;

/** What all `<revproxy>` tags of a server share. */
const proxies = () => ({
  upstreams: [] as Upstream[],
  healthChecks: [] as ((stop: AbortSignal) => Promise<void>)[],
  stop: new AbortController(),
});

const revproxy = defineTag({
  description:
    'Passes requests, WebSockets and gRPC to other servers. It takes `to`, or `dest` with one of the three patterns.',
  attributes: ATTRIBUTES,
  children: {},
  create({ attributes }, context) {
    const { to, keephost = to !== undefined, nopipeline } = attributes;
    const others =
      to === undefined
        ? (['strip', 'balance', 'weights', 'health'] as const)
        : (['dest', 'suburl', 'fullurl', 'regexp'] as const);
    const stray = others.find((name) => attributes[name] !== undefined);
    if (stray)
      context.fail(`"${stray}" ${to === undefined ? 'needs' : 'cannot stand beside'} "to"`, { attribute: stray });
    const pool = connectionsFor(attributes, context);
    const proxy: Proxy = (request, target, upstreams) => {
      const { method, upgrade } = request;
      const headers = upstreamHeaders(request, keephost);
      const body = request.hasBody ? new ReplayableBody(request.body()) : undefined;
      return pool.forward({ request, method, target, headers, upgrade, body, fresh: nopipeline }, upstreams);
    };
    return to === undefined
      ? byPattern(attributes, proxy, context)
      : toUpstreams(attributes, proxy, pool.options, context);
  },
});

function toUpstreams(attributes: Attributes, proxy: Proxy, options: ConnectOptions, context: Context): Step {
  const { to = '', strip, balance = 'round-robin', health } = attributes;
  const addresses = readAddresses(to, context);
  if (strip === undefined && context.sitePath !== '/' && /^(?!unix:)\S+\/$/.test(to)) {
    const hint = `Add strip="true" to remove ${context.sitePath} as nginx does, or leave out the slash.`;
    context.warn("a final slash does not remove the site's path", { attribute: 'to', hint });
  }
  const weights = attributes.weights === undefined ? [] : readWeights(attributes.weights, addresses.length, context);
  const upstreams = addresses.map((address, index) => new Upstream(address, context.logger, weights[index]));
  const choose = balancer(upstreams, balance);
  const shared = context.shared(proxies);
  shared.upstreams.push(...upstreams);
  if (health !== undefined) {
    if (!/^\/[!-~]*$/.test(health))
      context.fail(`"health" must be a path such as /health, not "${health}"`, { attribute: 'health' });
    shared.healthChecks.push(...upstreams.map((one) => (stop: AbortSignal) => checkHealth(one, health, options, stop)));
  }
  return {
    traits: { serves: {} },
    handle(request) {
      const target = forwardedUrl(request, strip ? 'below-site' : 'whole');
      request.explain?.(`${target} to ${to}`);
      return found(() => proxy(request, target, choose(request)));
    },
  };
}

function byPattern(attributes: Attributes, proxy: Proxy, context: Context): Step {
  const dest =
    attributes.dest ??
    context.fail('<revproxy> needs "to", or a pattern with "dest"', {
      hint: 'Write <revproxy to="http://127.0.0.1:3000"/>.',
    });
  checkDestination(dest.source, context);
  const destination = urlRule({ ...attributes, dest }, context, { forwards: true });
  const pattern = attributes.suburl ?? attributes.regexp;
  return {
    traits: pattern ? { serves: { pattern } } : {},
    handle(request) {
      const url = destination(request);
      if (url === undefined) return next();
      const [, origin = '', rest = ''] = /^(\w+:\/\/[^/?#]*)([^#]*)/.exec(url) ?? [];
      const target = rest.startsWith('/') ? rest : `/${rest}`;
      return found(() => proxy(request, target, [new Upstream({ label: origin, origin })]));
    },
  };
}

function gauge(help: string, combine: Metric['combine'], measure: (upstream: Upstream) => number): Metric {
  const read = (context: ServerContext): ReturnType<Metric['read']> =>
    context.shared(proxies).upstreams.map((one) => ({ labels: { upstream: one.address.label }, value: measure(one) }));
  return { help, combine, read };
}

export default defineExtension({
  name: 'revproxy',
  description: 'passes requests, WebSockets and gRPC on to other servers, and asks them who may enter',
  tags: { revproxy, authrequest },
  provides: {
    relays: { http: relay },
    metrics: {
      ozoned_upstream_up: gauge('0 if any worker is leaving the upstream out, else 1.', 'min', ({ isUp }) =>
        Number(isUp),
      ),
      ozoned_upstream_requests_in_flight: gauge(
        'Requests that the upstream is working on.',
        'sum',
        ({ active }) => active,
      ),
    },
  },
  hooks: {
    onPostStart(context) {
      const { healthChecks, stop } = context.shared(proxies);
      for (const check of healthChecks) void check(stop.signal);
    },
    async onPostStop(context) {
      context.shared(proxies).stop.abort();
      await closeConnections(context);
    },
  },
});
