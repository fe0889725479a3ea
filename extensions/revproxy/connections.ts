import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { AttributeValues, Context, ServerContext } from 'ozoned';
import { decodePem } from 'ozoned/toolkit';
import { Pool } from './pool.js';

export const TLS_ATTRIBUTES = {
  ca: { description: "A PEM file of CAs to trust for HTTPS, instead of Node's." },
  servername: {
    description: "The TLS name (SNI) to request and verify instead of the upstream's. Verification cannot be disabled.",
  },
} as const;

/** By their TLS attributes. */
const allPools = (): Map<string, Pool> => new Map();

/** Tags with the same TLS attributes share their connections. */
export function connectionsFor({ ca, servername }: AttributeValues<typeof TLS_ATTRIBUTES>, context: Context): Pool {
  if (servername !== undefined && !/^(?![\d.]+$)[\w-]+(\.[\w-]+)*$/.test(servername)) {
    context.fail(`"${servername}" is not a host name`, { attribute: 'servername' });
  }
  const timeoutMs = Math.ceil(context.server.upstreamTimeout * 1000);
  const options = { timeoutMs, ca: ca ? readAuthority(ca, context) : undefined, servername };
  const pools = context.shared(allPools);
  const key = JSON.stringify([ca, servername]);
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
