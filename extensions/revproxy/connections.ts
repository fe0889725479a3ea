import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { AttributeValues, Context, ServerContext } from 'ozoned';
import { decodePem } from 'ozoned/toolkit';
import { Pool } from './pool.js';

/** The longest that a timer can wait, which is what a timeout of 0 (none) stands for. */
const MAX_SECONDS = 2_000_000;

export const CONNECTION_ATTRIBUTES = {
  timeout: {
    type: 'duration',
    max: MAX_SECONDS,
    description:
      'How long the upstream may stay silent, even within a response. 0 means no limit. Default: `<servertimeout>`.',
  },
  ca: { description: "A PEM file of CAs to trust for HTTPS, instead of Node's." },
  servername: {
    description: "The TLS name (SNI) to request and verify instead of the upstream's. Verification cannot be disabled.",
  },
} as const;

/** By their attributes. */
const allPools = (): Map<string, Pool> => new Map();

/** Tags with the same timeout and TLS attributes share their connections. */
export function connectionsFor(
  { timeout, ca, servername }: AttributeValues<typeof CONNECTION_ATTRIBUTES>,
  context: Context,
): Pool {
  if (servername !== undefined && !/^(?![\d.]+$)[\w-]+(\.[\w-]+)*$/.test(servername)) {
    context.fail(`"${servername}" is not a host name`, { attribute: 'servername' });
  }
  const timeoutMs = Math.ceil(((timeout ?? context.server.upstreamTimeout) || MAX_SECONDS) * 1000);
  const timeoutSetting = timeout === undefined ? '<servertimeout>' : '"timeout"';
  const options = { timeoutMs, timeoutSetting, ca: ca ? readAuthority(ca, context) : undefined, servername };
  const pools = context.shared(allPools);
  const key = JSON.stringify([timeout, ca, servername]);
  const pool = pools.get(key) ?? new Pool(options);
  pools.set(key, pool);
  return pool;
}

export async function closeConnections(context: ServerContext): Promise<void> {
  await Promise.all(Array.from(context.shared(allPools).values(), (pool) => pool.close()));
}

function readAuthority(file: string, context: Context): string {
  try {
    const pem = decodePem(readFileSync(file));
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    return context.fail(`cannot read a PEM certificate from ${file}: ${(error as Error).message}`, { attribute: 'ca' });
  }
}
