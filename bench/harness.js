// What the benchmarks and checks share: a temporary folder, and child processes that end with the script.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const PROJECT = fileURLToPath(new URL('..', import.meta.url));
export const MAIN = path.join(PROJECT, 'dist/src/cli/main.js');

export const root = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'ozoned-')));
fs.chmodSync(root, 0o755);
process.env.OZONED_RUNTIME_DIR = path.join(root, 'run');
process.env.PATH += ':/usr/sbin';

const children = new Set();
process.on('exit', () => {
  for (const child of children) killGroup(child);
  fs.rmSync(root, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

function killGroup(child) {
  try {
    process.kill(-child.pid, 'SIGKILL');
  } catch {
    // It has ended by itself.
  }
}

/** Writes files below `root`. */
export function write(files) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(root, name)), { recursive: true });
    fs.writeFileSync(path.join(root, name), content);
  }
}

/** Runs a command to its end and returns its output. */
export async function run(command, args, options) {
  return (await promisify(execFile)(command, args, { cwd: root, maxBuffer: 2 ** 26, timeout: 600_000, ...options }))
    .stdout;
}

export const SSL = '<ssl><certificate>crt</certificate><privatekey>key</privatekey></ssl>';

/** Writes the files that `SSL` names, for 127.0.0.1, with openssl, and returns it. */
export async function selfSigned() {
  const subject = ['-subj', '/CN=127.0.0.1', '-addext', 'subjectAltName=IP:127.0.0.1'];
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', 'key'];
  await run('openssl', ['req', '-x509', ...key, '-out', 'crt', ...subject]);
  return SSL;
}

/** Starts a command in a process group of its own. `output` holds the last of what it has printed. */
export function start([command, ...args], options) {
  const child = spawn(command, args, { cwd: root, detached: true, stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const closed = new Promise((done) => child.on('close', done));
  children.add(child);
  const running = { child, closed, output: '' };
  child.on('error', (error) => (running.output += `${command}: ${error.message}`));
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => (running.output = (running.output + chunk).slice(-100_000)));
  }
  running.stop = async () => {
    killGroup(child);
    children.delete(child);
    await closed;
  };
  return running;
}

/** Polls until `check` returns something truthy. */
export async function until(what, check, seconds = 30) {
  for (const end = Date.now() + seconds * 1000; Date.now() < end; await sleep(10)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

let lastPort = 20_000 + (process.pid % 100) * 100;

/** A port below the ephemeral range, so that the kernel gives it to nobody while its server starts or restarts. */
export async function freePort() {
  const port = ++lastPort;
  const server = net.createServer();
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
  } catch (error) {
    if (error.code !== 'EADDRINUSE') throw error;
    return freePort();
  }
  await once(server.close(), 'close');
  return port;
}

/** Starts a server and waits until it accepts connections on a loopback port. */
export async function startServer(command, port, options) {
  const running = start(command, options);
  await until(`${command.join(' ')} to listen`, () => {
    if (running.child.exitCode !== null) throw new Error(`${command.join(' ')} ended:\n${running.output}`);
    const probe = net.connect(port, '127.0.0.1');
    return once(probe, 'connect').then(
      () => probe.destroy(),
      () => false,
    );
  });
  return Object.assign(running, { port, url: `http://127.0.0.1:${port}` });
}

/** Starts ozoned on the inside of a `<server>`. `via` is a command to run it through, such as `taskset`. */
export async function startOzoned(inside, options = {}) {
  const { loads = [], flags = [], via = [], log = 'off', node = process.execPath, main = MAIN } = options;
  const port = await freePort();
  const conf = `${port}.conf`;
  const extensions = loads.map((name) => `<extension name="${name}"/>`).join('');
  write({
    [conf]: `<ocsigen><server><port>127.0.0.1:${port}</port><accesslog format="${log}"/>${extensions}${inside}</server></ocsigen>`,
  });
  return Object.assign(await startServer([...via, node, main, '-c', conf, ...flags], port), { conf });
}

/** A process and its descendants, each with its resident memory, its peak of that, and its descriptors. Linux only. */
export function processTree(pid) {
  try {
    const status = fs.readFileSync(`/proc/${pid}/status`, 'utf8');
    const megabytes = (field) => (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1] ?? 0) * 1024) / 1e6;
    const own = {
      pid,
      mb: megabytes('VmRSS'),
      peakMb: megabytes('VmHWM'),
      descriptors: fs.readdirSync(`/proc/${pid}/fd`).length,
    };
    const offspring = fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [];
    return [own, ...offspring.flatMap((child) => processTree(Number(child)))];
  } catch {
    return [];
  }
}

/** The seconds for which the present threads of a process and its descendants have run. Linux only. */
export function processorSeconds(pid) {
  const threads = processTree(pid).flatMap((one) =>
    fs.readdirSync(`/proc/${one.pid}/task`).map((thread) => `/proc/${one.pid}/task/${thread}/schedstat`),
  );
  return threads.reduce((sum, file) => sum + Number.parseInt(fs.readFileSync(file, 'utf8'), 10), 0) / 1e9;
}

/** The figures in a report of `wrk`. */
export function readWrk(report) {
  const errors = /connect (\d+), read (\d+), write (\d+), timeout (\d+)/.exec(report)?.slice(1) ?? [];
  const milliseconds = (pattern) => {
    const [, number, unit] = pattern.exec(report) ?? [];
    return Number(number) * { us: 0.001, ms: 1, s: 1000, m: 60_000 }[unit];
  };
  return {
    requests: Number(/(\d+) requests in/.exec(report)[1]),
    rate: Number(/Requests\/sec:\s*([\d.]+)/.exec(report)[1]),
    failed: [...errors, /Non-2xx or 3xx responses: (\d+)/.exec(report)?.[1] ?? 0].reduce(
      (sum, n) => sum + Number(n),
      0,
    ),
    p99: milliseconds(/ 99%\s+([\d.]+)(\w+)/),
    longest: milliseconds(/Latency +\S+ +\S+ +([\d.]+)(\w+)/),
  };
}

/** The figures in a report of `h2load`. */
export function readH2load(report) {
  const [, requests, failed] = /(\d+) done, \d+ succeeded, (\d+) failed/.exec(report).map(Number);
  return { requests, failed, rate: Number(/([\d.]+) req\/s/.exec(report)[1]) };
}

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

const tally = { passed: 0, failed: 0 };

/** Runs one named check, which fails by throwing and may return a remark. `ONLY=text` selects checks by name. */
export async function check(name, body) {
  if (!name.includes(process.env.ONLY ?? '')) return;
  try {
    const remark = await body();
    tally.passed += 1;
    console.log(`ok    ${name}${typeof remark === 'string' ? `: ${remark}` : ''}`);
  } catch (error) {
    tally.failed += 1;
    console.log(`FAIL  ${name}\n${error.stack}`);
  }
}

export function finish() {
  console.log(`${tally.passed} passed, ${tally.failed} failed`);
  process.exit(tally.failed === 0 && tally.passed > 0 ? 0 : 1);
}
