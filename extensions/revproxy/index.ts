import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import {
  type AttributeValues,
  type Context,
  defineExtension,
  defineTag,
  found,
  next,
  type ServerContext,
  type Step,
  URL_RULE_ATTRIBUTES,
  urlRule,
} from 'ozoned';
import { forwardedUrl, type Metric } from 'ozoned/toolkit';
import { checkDestination, readAddresses } from './addresses.js';
import { balancer, STRATEGIES, Upstream } from './balancer.js';
import { Clients } from './clients.js';
import { type Forwarding, forward } from './forward.js';
import { checkHealth } from './health.js';
import type { ConnectOptions } from './outgoing.js';

const ATTRIBUTES = {
  to: {},
  strip: { type: 'boolean' },
  balance: { type: STRATEGIES },
  health: {},
  ...URL_RULE_ATTRIBUTES,
  dest: { type: 'url-template' },
  keephost: { type: 'boolean' },
  nopipeline: { type: 'boolean', default: false },
  ca: {},
  servername: {},
} as const;

type Attributes = AttributeValues<typeof ATTRIBUTES>;

/** What all `<revproxy>` tags of a server share. */
const proxies = () => ({
  /** By their TLS options. */
  clients: new Map<string, Clients>(),
  upstreams: [] as Upstream[],
  healthChecks: [] as ((stop: AbortSignal) => Promise<void>)[],
  stop: new AbortController(),
});

const revproxy = defineTag({
  attributes: ATTRIBUTES,
  create({ attributes }, context) {
    const { to, ca, servername, keephost = to !== undefined, nopipeline } = attributes;
    const others =
      to === undefined ? (['strip', 'balance', 'health'] as const) : (['dest', 'suburl', 'fullurl', 'regexp'] as const);
    const stray = others.find((name) => attributes[name] !== undefined);
    if (stray)
      context.fail(`"${stray}" ${to === undefined ? 'needs' : 'cannot stand beside'} "to"`, { attribute: stray });
    if (servername !== undefined && !/^(?![\d.]+$)[\w-]+(\.[\w-]+)*$/.test(servername)) {
      context.fail(`"${servername}" is not a host name`, { attribute: 'servername' });
    }
    const timeoutMs = Math.ceil(context.server.upstreamTimeout * 1000);
    const options = { timeoutMs, ca: ca ? readAuthority(ca, context) : undefined, servername };
    const { clients } = context.shared(proxies);
    const key = JSON.stringify([ca, servername]);
    const client = clients.get(key) ?? new Clients(options);
    clients.set(key, client);
    const forwarding = { client, keepHost: keephost, fresh: nopipeline };
    return to === undefined
      ? byPattern(attributes, forwarding, context)
      : toUpstreams(attributes, forwarding, options, context);
  },
});

function toUpstreams(attributes: Attributes, forwarding: Forwarding, options: ConnectOptions, context: Context): Step {
  const { to = '', strip, balance = 'round-robin', health } = attributes;
  const upstreams = readAddresses(to, context).map((address) => new Upstream(address, context.logger));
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
      return found(() => forward(request, target, choose(request), forwarding));
    },
  };
}

function byPattern(attributes: Attributes, forwarding: Forwarding, context: Context): Step {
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
      return found(() => forward(request, target, [new Upstream({ label: origin, origin })], forwarding));
    },
  };
}

function readAuthority(file: string, context: Context): string {
  try {
    const pem = readFileSync(file, 'utf8');
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    return context.fail(`cannot read a PEM certificate from ${file}: ${(error as Error).message}`, { attribute: 'ca' });
  }
}

function gauge(help: string, combine: Metric['combine'], measure: (upstream: Upstream) => number): Metric {
  const read = (context: ServerContext): ReturnType<Metric['read']> =>
    context.shared(proxies).upstreams.map((one) => ({ labels: { upstream: one.address.label }, value: measure(one) }));
  return { help, combine, read };
}

export default defineExtension({
  name: 'revproxy',
  description: 'passes requests, WebSockets and gRPC on to other servers',
  tags: { revproxy },
  provides: {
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
      const { clients, stop } = context.shared(proxies);
      stop.abort();
      await Promise.all(Array.from(clients.values(), (client) => client.close()));
    },
  },
});
