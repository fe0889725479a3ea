import type { EventEmitter } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { Server } from 'node:net';
import type { FetchHandler } from './call-fetch.js';

/** An application that is written for Node's `req` and `res`. */
export interface NodeApp {
  /** Its `request` and `upgrade` listeners are the application. It need not listen. */
  readonly server: EventEmitter & { readonly listening: boolean };
  ready?(): PromiseLike<unknown>;
  close?(): unknown;
}

/** Frameworks are told by their methods, so that none has to be imported. */
const hasMethods = (value: unknown, ...names: string[]): boolean =>
  names.every((name) => typeof (Object(value) as Record<string, unknown>)[name] === 'function');

export function asFetchHandler(exported: unknown): FetchHandler | undefined {
  if (hasMethods(exported, 'fetch')) return (exported as { fetch: FetchHandler }).fetch.bind(exported);
  return typeof exported === 'function' ? (exported as FetchHandler) : undefined;
}

/** Express, Fastify, Koa or a server. */
export function asFramework(exported: unknown): NodeApp | undefined {
  if (hasMethods(exported, 'routing', 'ready', 'close')) {
    const fastify = exported as Required<NodeApp>;
    return { server: fastify.server, ready: () => fastify.ready(), close: () => fastify.close() };
  }
  if (hasMethods(exported, 'callback', 'use')) {
    return asListener((exported as { callback(): RequestListener }).callback());
  }
  if (exported instanceof Server && exported.listenerCount('request') + exported.listenerCount('upgrade') > 0) {
    return { server: exported, close: () => exported.close() };
  }
  return hasMethods(exported, 'handle', 'use', 'listen') ? asListener(exported) : undefined;
}

export function asListener(exported: unknown): NodeApp | undefined {
  return typeof exported === 'function' ? { server: createServer(exported as RequestListener) } : undefined;
}

export const isExpressRouter = (exported: unknown): boolean =>
  typeof exported === 'function' && hasMethods(exported, 'handle', 'route') && !hasMethods(exported, 'listen');
