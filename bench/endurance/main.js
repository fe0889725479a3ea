// [PLANT=FAULT,...] node bench/endurance/main.js [MINUTES]
// Two workers under a mixed load, while everything around them restarts. ../README.md has the method.
// Needs Linux, pebble, redis-server, php-fpm and openssl.
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort, MAIN, processTree, root, startServer, until, write } from '../harness.js';
import { judgeGrowth } from './growth.js';
import { Load } from './load.js';
import { startAuthority, startPhp, startRedis, startUpstream } from './services.js';
import { WORK, writeSite } from './site.js';
import { count, counts, fail, failures, say } from './tally.js';

const FAULTS = ['body', 'certificate', 'request', 'memory', 'descriptors'];
const minutes = Number(process.argv[2] ?? 20);
const planted = process.env.PLANT?.split(',') ?? [];
if (!(minutes >= 3 && minutes <= 600) || planted.some((fault) => !FAULTS.includes(fault))) {
  console.error(`MINUTES is from 3 to 600, and PLANT is a list of these: ${FAULTS}`);
  process.exit(2);
}
const duration = minutes * 60_000;
const certificateLife = Math.min(180_000, (duration * 2) / 3);

const [httpPort, tlsPort] = [await freePort(), await freePort()];
const authority = await startAuthority({ httpPort, tlsPort, seconds: Math.round(certificateLife / 1000) });
const redis = await startRedis();
const upstreams = [await startUpstream(), await startUpstream()];
await startPhp();
writeSite({ httpPort, tlsPort, authority, redis, upstreams });

const probe = { file: `${root}/samples`, everyMs: Math.min(15_000, duration / 36), planted };
const server = await startServer(
  [process.execPath, '--expose-gc', '--import', import.meta.resolve('./probe.js'), MAIN, '-c', 'ozoned.conf', '-v'],
  httpPort,
  { env: { ...process.env, ENDURANCE_PROBE: JSON.stringify(probe) } },
);
const load = new Load({ httpPort, tlsPort, authority });
await until('the first certificate', async () => {
  await sleep(200);
  const socket = load.connect('http/1.1');
  await once(socket, 'secureConnect').catch(() => {});
  socket.destroy();
  return load.certificates.size > 0;
});

const startedAt = Date.now();
const reloadsEndAt = startedAt + 0.4 * duration;
const endsAt = startedAt + duration;

const read = (file) => (fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : '');
const lines = (file) => read(file).split('\n').filter(Boolean);
const workers = () =>
  processTree(server.child.pid)
    .slice(1)
    .map(({ pid }) => pid);
let serving = workers();

/** The client ports of the connections that a process has accepted. */
function clientPorts(pid) {
  const open = new Set(fs.readdirSync(`/proc/${pid}/fd`).map((fd) => fs.readlinkSync(`/proc/${pid}/fd/${fd}`)));
  const portOf = (address) => Number.parseInt(address.split(':')[1], 16);
  const rows = lines('/proc/net/tcp').map((line) => line.trim().split(/\s+/));
  const own = rows.filter((row) => open.has(`socket:[${row[9]}]`) && [httpPort, tlsPort].includes(portOf(row[1])));
  return new Set(own.map((row) => portOf(row[2])));
}

async function reload() {
  const before = workers();
  server.output = '';
  server.child.kill('SIGHUP');
  await until('the reload', () => server.output.includes('Reloaded'), 90);
  serving = workers().filter((pid) => !before.includes(pid));
}

async function killWorker() {
  const before = workers();
  const [pid, other] = serving;
  // Stopped, it accepts no connection between the listing and its death.
  process.kill(pid, 'SIGSTOP');
  await until('the worker to stop', () => read(`/proc/${pid}/status`).includes('(stopped)'));
  if (!planted.includes('request')) load.excuse(clientPorts(pid));
  process.kill(pid, 'SIGKILL');
  serving = [other, await until('a new worker', () => workers().find((one) => !before.includes(one)))];
}

async function rotateLogs(round) {
  for (const name of ['access', 'warnings', 'errors']) {
    fs.renameSync(`${root}/log/${name}.log`, `${root}/log/${name}.log.${round}`);
  }
  server.child.kill('SIGUSR2');
  await until('a line in the new log', () => read(`${root}/log/access.log`));
}

async function restartRedis() {
  await redis.restart(3000);
  await until('both workers to return to Redis', () => sleep(500).then(async () => (await redis.subscribers()) >= 2));
}

async function disturb(what, action) {
  say(what);
  try {
    await action();
    count(what);
  } catch (error) {
    fail('no recovery', `${what}: ${error.message}`);
  }
}

async function every(seconds, what, action, end = endsAt - 5000) {
  const pause = Math.min(seconds * 1000, duration / 4);
  for (let round = 0; Date.now() + pause < end; round++) {
    await sleep(pause);
    await disturb(what, () => action(round));
  }
}

/** Every fourth reload is followed by a kill. Afterwards the same two workers must last to the end. */
async function replaceWorkers() {
  for (let round = 0; Date.now() + 25_000 < reloadsEndAt; round++) {
    await sleep(12_000);
    await disturb('reload', reload);
    await sleep(8000);
    if (round % 4 === 0) await disturb('killed worker', killWorker);
  }
}

/** The authority is down just when every other certificate is due, which is with a third of its life left. */
async function interruptRenewals() {
  if (planted.includes('certificate')) return authority.stop();
  for (let index = 0; Date.now() < endsAt; await sleep(200)) {
    const expiry = [...load.certificates.values()][index];
    if (!(expiry - Date.now() < 0.39 * certificateLife)) continue;
    await disturb('restart of the authority', () => authority.restart(0.08 * certificateLife));
    index += 2;
  }
}

if (planted.includes('body')) write({ 'home/u0/public_html/page.txt': 'another page' });
const loaded = load.run();
await Promise.all([
  replaceWorkers(),
  interruptRenewals(),
  every(37, 'log rotation', rotateLogs),
  every(29, 'restart of an upstream', (round) => upstreams[round % 2].restart(2000)),
  every(53, 'restart of Redis', restartRedis),
  sleep(duration),
]);
load.stop();
await loaded;

await until('only the last two workers to remain', () => `${workers().sort()}` === `${serving.toSorted()}`).catch(() =>
  fail('no recovery', `the workers are ${workers()}, not ${serving}`),
);
server.child.kill('SIGTERM');
await until('the server to stop', () => server.child.exitCode === 0).catch(({ message }) =>
  fail('no recovery', message),
);

const samples = lines(probe.file).map((line) => JSON.parse(line));
const samplesOf = (pid) => samples.filter((sample) => sample.pid === pid);
judgeGrowth('supervisor, during the reloads', samplesOf(server.child.pid), startedAt, reloadsEndAt);
judgeGrowth('supervisor, afterwards', samplesOf(server.child.pid), reloadsEndAt, endsAt);
for (const pid of serving) judgeGrowth(`worker ${pid}`, samplesOf(pid), reloadsEndAt, endsAt);

const logged = (pattern) =>
  fs.readdirSync(`${root}/log`).flatMap((name) => (pattern.test(name) ? lines(`${root}/log/${name}`) : []));
counts['access log line'] = logged(/^access/).length;
counts.certificate = load.certificates.size;
// A killed worker takes its unfinished requests and its last lines with it.
if (counts['access log line'] < counts.answered - 10 * counts['killed worker'])
  fail('lost log lines', 'see the counts');
const restarts = ['an upstream', 'Redis', 'the authority'].map((what) => `restart of ${what}`);
const events = ['reload', 'killed worker', 'log rotation', ...restarts];
for (const what of [...Object.keys(WORK), 'HTTP/2', 'cache hit', 'WebSocket message', ...events]) {
  if (!counts[what]) fail('not exercised', what);
}

const messages = {};
for (const line of logged(/^(warnings|errors)/)) {
  const message = JSON.parse(line).msg.replace(/\d+/g, 'N').slice(0, 200);
  messages[message] = (messages[message] ?? 0) + 1;
}
console.log('The server logged:', messages, '\nCounts:', counts);
const hasFailed = Object.keys(failures).length > 0;
if (hasFailed) {
  const kept = fs.mkdtempSync(`${os.tmpdir()}/ozoned-endurance-`);
  fs.cpSync(`${root}/log`, kept, { recursive: true });
  fs.copyFileSync(probe.file, `${kept}/samples`);
  console.log(`The logs and samples are in ${kept}.`);
}
console.log(hasFailed ? `FAILED: ${JSON.stringify(failures)}` : `Passed, in ${minutes} minutes.`);
process.exit(Number(hasFailed));
