// The programs around the server. Each `restart` resolves when the program is back.
import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { startPebble } from '../../checks/support/pebble.js';
import { freePort, PROJECT, root, run, start, startServer, until, write } from '../harness.js';

async function restartable(command) {
  const port = await freePort();
  let running = await startServer(command(port), port);
  async function restart(downMs) {
    running.child.kill('SIGTERM');
    await running.closed;
    await running.stop();
    await sleep(downMs);
    running = await startServer(command(port), port);
  }
  return { port, restart };
}

export const startUpstream = () =>
  restartable((port) => [process.execPath, `${PROJECT}bench/endurance/upstream.js`, port]);

/** A Redis that comes back empty. */
export async function startRedis() {
  const redis = await restartable((port) => ['redis-server', '--bind', '127.0.0.1', '--port', port, '--save', '']);
  async function subscribers() {
    const reply = await run('redis-cli', ['-p', redis.port, 'pubsub', 'numsub', 'ozoned:messages:0']);
    return Number(reply.split('\n')[1]);
  }
  return { ...redis, subscribers };
}

export async function startPhp() {
  const pool = `listen = ${root}/fpm.sock\npm = static\npm.max_children = 2\npm.max_requests = 500`;
  write({ 'fpm.conf': `[global]\nerror_log = ${root}/fpm.log\n[www]\n${pool}\n` });
  const name = fs.readdirSync('/usr/sbin').find((file) => file.startsWith('php-fpm')) ?? 'php-fpm';
  start([name, '--nodaemonize', '--allow-to-run-as-root', '--fpm-config', `${root}/fpm.conf`]);
  await until('php-fpm to listen', () => fs.existsSync(`${root}/fpm.sock`));
}

/** Pebble comes back with a new root, and without its accounts and orders. `trust` has all its roots so far. */
export async function startAuthority(options) {
  const first = await startPebble(options);
  const conf = path.join(path.dirname(first.ca), 'pebble.json');
  const managementPort = Number(JSON.parse(fs.readFileSync(conf)).pebble.managementListenAddress.split(':')[1]);
  const [dns, dnsManagementPort] = [`127.0.0.1:${await freePort()}`, await freePort()];
  const dnsOnly = ['http01', 'https01', 'tlsalpn01', 'defaultIPv6'].map((flag) => `-${flag}=`);
  await startServer(
    ['pebble-challtestsrv', ...dnsOnly, `-dns01=${dns}`, `-management=127.0.0.1:${dnsManagementPort}`],
    dnsManagementPort,
  );
  const roots = [fs.readFileSync(first.rootFile)];
  let running = first;
  const authority = {
    attributes: first.attributes,
    trust: tls.createSecureContext({ ca: roots }),
    stop: () => running.stop(),
    async restart(downMs) {
      await running.stop();
      await sleep(downMs);
      const env = { ...process.env, PEBBLE_VA_NOSLEEP: '1' };
      running = await startServer(['pebble', '-strict', '-config', conf, '-dnsserver', dns], managementPort, { env });
      const url = `https://127.0.0.1:${managementPort}/roots/0`;
      const [response] = await once(https.get(url, { ca: fs.readFileSync(first.ca), agent: false }), 'response');
      roots.push(Buffer.concat(await response.toArray()));
      authority.trust = tls.createSecureContext({ ca: roots });
    },
  };
  return authority;
}
