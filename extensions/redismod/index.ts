import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { defineExtension, type Element, type ServerContext, type SetupContext } from 'ozoned';
import { decodeText } from 'ozoned/toolkit';
import { type Address, parseAddress } from './address.js';
import type { Outage } from './connection.js';
import { RedisStore } from './redis-store.js';

const ATTRIBUTES = {
  url: {
    required: true,
    description: '`redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE]`, `rediss:` for TLS, or `unix:///PATH`.',
  },
  prefix: {
    default: 'ozoned:',
    description: 'The prefix of every key and channel. Each service that shares a Redis needs its own.',
  },
  passwordfile: {
    description:
      'A file with the password, to keep it out of the URL. It is read at load, as `<user>`, and never served.',
  },
} as const;

const state = (): { store?: RedisStore } => ({});
const configured = (context: ServerContext): RedisStore | undefined => context.shared(state).store;

function readRedis(element: Element, context: SetupContext): { address: Address; prefix: string } {
  const { url, prefix, passwordfile } = context.attributes(element, ATTRIBUTES);
  const reading = <T>(attribute: string, read: () => T): T => {
    try {
      return read();
    } catch (error) {
      return context.fail(`bad "${attribute}" on <redis>: ${(error as Error).message}`, { element, attribute });
    }
  };
  const address = reading('url', () => parseAddress(url));
  const readPassword = (path: string): string => {
    if (address.password) throw new Error('the URL has a password too');
    context.neverServe(path);
    const text = decodeText(readFileSync(path)).replace(/\n$/, '');
    if (!text) throw new Error(`${path} is empty`);
    return text;
  };
  const password =
    passwordfile === undefined ? address.password : reading('passwordfile', () => readPassword(resolve(passwordfile)));
  if (address.username && !password) {
    const hint = 'Write redis://USER:PASSWORD@HOST or redis://:PASSWORD@HOST, or add passwordfile="FILE".';
    context.fail('the URL names a user, but there is no password', { element, attribute: 'url', hint });
  }
  return { address: { ...address, password }, prefix };
}

/** Every worker notices an outage. The one that noticed first logs its beginning and its end. */
function outageLog(label: string, context: ServerContext): { onOutage(outage: Outage): void; onRecovery(): void } {
  let hasWarned = Promise.resolve(false);
  async function warnIfFirst({ since, reason }: Outage): Promise<boolean> {
    const answers = (await context.broadcast('redismod:outage').catch(() => [])) as (OutageReport | undefined)[];
    const isEarlier = (other: OutageReport): boolean => (other.since - since || other.pid - process.pid) < 0;
    if (answers.some((other) => other && isEarlier(other))) return false;
    context.logger.warn(`Redis at ${label} is unavailable: ${reason}; this replica serves on its own until it is back`);
    return true;
  }
  return {
    onOutage(outage) {
      hasWarned = warnIfFirst(outage);
    },
    async onRecovery() {
      // A warning, so that it shows wherever the outage did.
      if (await hasWarned) context.logger.warn(`Redis at ${label} is available again`);
    },
  };
}

interface OutageReport {
  readonly pid: number;
  readonly since: number;
}

function describe(context: ServerContext): string[] {
  const store = configured(context);
  if (!store) return [];
  const { outage } = store.connection;
  return [`Redis at ${store.label}: ${outage ? `unavailable (${outage.reason})` : 'connected'}`];
}

export default defineExtension({
  name: 'redismod',
  description: 'lets replicas share rate budgets, cache invalidation and certificates through Redis',
  children: {
    redis: {
      description:
        'Shares rate limits, cache invalidation and certificates, private keys included, through Redis 6 or later. While it is down, each replica serves on its own.',
      attributes: ATTRIBUTES,
    },
  },
  setup(children, context) {
    const [redis, second] = context.read(children, { redis: (element) => readRedis(element, context) });
    if (second) context.fail('redismod takes one <redis>', { element: children[1] });
    if (!redis) {
      context.warn('redismod has no <redis>, so nothing is shared', { hint: 'Put <redis url="..."/> inside it.' });
      return;
    }
    const { address, prefix } = redis;
    const options = { prefix, logger: context.logger, ...outageLog(address.label, context) };
    context.shared(state).store = new RedisStore(address, options);
  },
  provides: {
    stores: { redis: configured },
    status: { redis: describe },
    metrics: {
      ozoned_redis_up: {
        help: 'Whether every worker is connected to Redis.',
        combine: 'min',
        read(context) {
          const store = configured(context);
          return store ? [{ labels: {}, value: Number(store.connection.isUp) }] : [];
        },
      },
    },
  },
  commands: {
    outage(_, context): OutageReport | undefined {
      const outage = configured(context)?.connection.outage;
      return outage && { pid: process.pid, since: outage.since };
    },
  },
  hooks: {
    onPreStart: (context) => configured(context)?.connection.start(),
    onPostStop: (context) => configured(context)?.connection.close(),
  },
});
