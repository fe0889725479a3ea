import type { Logger } from 'ozoned';
import type { Replicas, Store } from 'ozoned/toolkit';
import type { Address } from './address.js';
import { Connection, type ConnectionEvents } from './connection.js';

/** Redis refuses times that are much longer. */
const MAX_MS = 2 ** 45;

/** A token bucket by Redis' own clock, in microseconds. The key holds `TOKENS TIME`, and expires when the bucket is full. */
const TAKE = `
local size, period = tonumber(ARGV[1]), tonumber(ARGV[2]) * 1000
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local left, at = string.match(redis.call('GET', KEYS[1]) or '', '(%S+) (%S+)')
local tokens = left and math.min(size, left + math.max(0, now - at) * size / period) or size
local function ms(missing) return math.max(1, math.ceil(missing * period / size / 1000)) end
if tokens < 1 then return ms(1 - tokens) end
redis.call('SET', KEYS[1], string.format('%.17g %.0f', tokens - 1, now), 'PX', string.format('%.0f', ms(size - tokens + 1)))
return 0`;

const DELETE_IF = `if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end`;

/** Tells every subscriber that messages may have been lost. Any other message is `TOPIC\nTEXT`, with the topic in JSON. */
const GAP = 'gap';

interface Subscriber {
  readonly topic: string;
  readonly onMessage: (message: string) => void;
  readonly onGap: (() => void) | undefined;
}

interface Options extends Omit<ConnectionEvents, 'prepare' | 'heartbeat'> {
  readonly prefix: string;
  readonly logger: Logger;
}

/** The store that replicas share. It connects when it is started or first used. */
export class RedisStore implements Store, Replicas {
  readonly replicas: Replicas = this;
  readonly connection: Connection;
  readonly label: string;
  readonly #prefix: string;
  readonly #channel: string;
  readonly #logger: Logger;
  readonly #subscribers: Subscriber[] = [];

  constructor(address: Address, { prefix, logger, onOutage, onRecovery }: Options) {
    this.label = address.label;
    this.#prefix = prefix;
    this.#logger = logger;
    // Channels are common to all databases of a server.
    this.#channel = `${prefix}messages:${address.database}`;
    const probe = `${prefix}probe`;
    this.connection = new Connection(address, {
      prepare: async (client) => {
        await client.subscribe(this.#channel, (message) => this.#receive(message));
        // A server that answers but refuses these has not recovered.
        await client.sendCommand(['EVAL', TAKE, '1', probe, '1000000', '1']);
        await client.sendCommand(['PUBLISH', this.#channel, '']);
      },
      // A demoted primary answers PING, and accepts PUBLISH without passing it to the new primary. Only a write shows the
      // change. Deleting an absent key is a write that Redis neither stores nor replicates.
      heartbeat: (client) => client.sendCommand(['DEL', probe]),
      onOutage,
      onRecovery: () => {
        // This worker has missed the others' messages, and they have missed its own, even if they had no outage.
        // A failure begins another outage, whose end tries again.
        this.connection.send(['PUBLISH', this.#channel, GAP]).catch(() => {});
        onRecovery();
      },
    });
  }

  async get(key: string): Promise<string | undefined> {
    const value = await this.connection.send(['GET', this.#valueKey(key)]);
    return typeof value === 'string' ? value : undefined;
  }

  async set(key: string, value: string, { seconds, ifAbsent }: Parameters<Store['set']>[2] = {}): Promise<boolean> {
    const expiry = seconds === undefined ? [] : ['PX', String(Math.ceil(milliseconds(seconds)))];
    const words = ['SET', this.#valueKey(key), value, ...expiry, ...(ifAbsent ? ['NX'] : [])];
    return (await this.connection.send(words)) !== null;
  }

  async delete(key: string, expected?: string): Promise<void> {
    const name = this.#valueKey(key);
    await this.connection.send(expected === undefined ? ['DEL', name] : ['EVAL', DELETE_IF, '1', name, expected]);
  }

  async take(key: string, tokens: number, seconds: number): Promise<number> {
    const bucket = [`${this.#prefix}bucket:${key}`, String(tokens), String(milliseconds(seconds))];
    return Number(await this.connection.send(['EVAL', TAKE, '1', ...bucket]));
  }

  async publish(topic: string, message: string): Promise<void> {
    await this.connection.send(['PUBLISH', this.#channel, headOf(topic) + message]);
  }

  subscribe(topic: string, onMessage: (message: string) => void, onGap?: () => void): void {
    this.#subscribers.push({ topic, onMessage, onGap });
  }

  #receive(text: string): void {
    for (const { topic, onMessage, onGap } of this.#subscribers) {
      const head = headOf(topic);
      try {
        if (text === GAP) onGap?.();
        else if (text.startsWith(head)) onMessage(text.slice(head.length));
      } catch (err) {
        this.#logger.error({ err }, `a subscriber to ${topic} failed`);
      }
    }
  }

  #valueKey(key: string): string {
    return `${this.#prefix}value:${key}`;
  }
}

const headOf = (topic: string): string => `${JSON.stringify(topic)}\n`;
const milliseconds = (seconds: number): number => Math.min(MAX_MS, Math.max(1, seconds * 1000));
