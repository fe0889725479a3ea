/** An experimental HTTP/3 front for ozoned. It runs on Bun: see README.md. */
import { constants, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Backend, type Client } from './backend.js';
import { type KeyPair, readKeyPairs } from './certificates.js';
import { relay } from './relay.js';
import { UdpGate } from './udp-gate.js';

/** The part of Bun's API that is used here. */
interface BunServer {
  readonly port: number;
  requestIP(request: Request): Client | null;
  timeout(request: Request, seconds: number): void;
  stop(): Promise<void>;
}
declare const Bun: { serve(options: object): BunServer } | undefined;

const USAGE = 'usage: bun main.ts --socket PATH [--address ::]... [--port 443] [--check SECONDS] PEM-FILE-OR-FOLDER...';
/** `EX_TEMPFAIL`: the service manager is to start it again. */
const RESTART = 75;
const STOP_MS = 5000;
/** For a connection on which no request or response makes progress. Bun allows no more, except never. */
const IDLE_SECONDS = 255;

function readOptions(): { socket: string; addresses: string[]; port: number; checkMs: number; pairs: KeyPair[] } {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      socket: { type: 'string' },
      address: { type: 'string', multiple: true, default: ['::'] },
      port: { type: 'string', default: '443' },
      check: { type: 'string', default: '60' },
    },
  });
  const [{ socket, address: addresses }, port, checkMs] = [values, Number(values.port), Number(values.check) * 1000];
  if (!socket || positionals.length === 0 || !(port >= 1 && port <= 65_535 && checkMs > 0)) throw new Error(USAGE);
  if (statSync(dirname(socket)).mode & constants.S_IXOTH) {
    throw new Error(
      `any user can enter ${dirname(socket)}, and could pass for any client there; give it the mode 0750`,
    );
  }
  return { socket, addresses, port, checkMs, pairs: readKeyPairs(positionals) };
}

/**
 * Resolves once ozoned presents a certificate that outlasts one of these. Asking ozoned needs no right to the files, of which
 * the service manager has only given this process copies.
 */
async function renewal(pairs: readonly KeyPair[], backend: Backend, checkMs: number): Promise<string> {
  for (;;) {
    await sleep(checkMs);
    for (const { names, expires } of pairs) {
      const name = names[0]?.replace('*', 'any') ?? '';
      if ((await backend.expiryFor(name).catch(() => 0)) > expires) return name || 'its address';
    }
  }
}

async function main(): Promise<void> {
  if (typeof Bun === 'undefined') throw new Error('this program needs Bun, since Node.js has no QUIC');
  const { socket, addresses, port, checkMs, pairs } = readOptions();
  const backend = new Backend(socket);
  const server: BunServer = Bun.serve({
    hostname: '127.0.0.1',
    port: 0,
    http3: true,
    http1: false,
    tls: pairs.flatMap(({ cert, key, names }) =>
      (names.length > 0 ? names : ['default']).map((serverName) => ({ cert, key, serverName })),
    ),
    // ozoned's own limit applies.
    maxRequestBodySize: Number.MAX_SAFE_INTEGER,
    idleTimeout: IDLE_SECONDS,
    development: false,
    async fetch(request: Request): Promise<Response> {
      const client = gate.clientOf(server.requestIP(request));
      server.timeout(request, 0);
      try {
        if (!client) throw new Error('the request did not come through the public port');
        return await relay(request, client, backend);
      } catch (error) {
        if (!request.signal.aborted) console.error(`no answer from ${socket}: ${(error as Error).message}`);
        // This sends browsers back to TCP, until ozoned announces HTTP/3 there again.
        return new Response('Bad Gateway\n', { status: 502, headers: { 'alt-svc': 'clear' } });
      }
    },
  });
  const gate = new UdpGate(server.port);
  for (const address of addresses) await gate.listen(address, port);
  console.log(`Serving HTTP/3 on UDP port ${port} of ${addresses.join(' and ')}`);

  async function stop(code: number): Promise<never> {
    await Promise.race([server.stop(), sleep(STOP_MS)]);
    process.exit(code);
  }
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => stop(0));
  console.log(`ozoned has a newer certificate for ${await renewal(pairs, backend, checkMs)}; restarting to read it`);
  await stop(RESTART);
}

await main().catch((error: Error) => {
  console.error(error.message);
  process.exit(2);
});
