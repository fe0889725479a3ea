/**
 * The commands that open no port, run in the test's own process: starting Node and loading the server costs far more
 * than they do. test/cli runs each of them as a real process too.
 */
import { Console } from 'node:console';
import path from 'node:path';
import { Writable } from 'node:stream';
import { inspect, parseArgs } from 'node:util';
import { vi } from 'vitest';

const source = (name) => import(new URL(`../../dist/src/${name}.js`, import.meta.url).href);
const text = (more) => ({ type: 'string', ...more });
const config = text({ short: 'c' });

async function withConfig(flags) {
  return { ...flags, config: (await source('cli/default-config')).configOrDefault(flags.config) };
}

const COMMANDS = {
  check: {
    options: { config, strict: { type: 'boolean' } },
    run: async (flags) => (await source('cli/check')).check(await withConfig(flags)),
  },
  explain: {
    options: {
      config,
      request: text({ short: 'X', default: 'GET' }),
      header: text({ short: 'H', multiple: true }),
      from: text({ default: '127.0.0.1' }),
    },
    arguments: [1],
    run: async (flags, url) => (await source('cli/explain')).explain(url, await withConfig(flags)),
  },
  doctor: {
    options: {
      'server-user': text(),
      home: text(),
      dir: text({ default: 'public_html' }),
      conf: text({ default: '.ocsigen' }),
      domain: text(),
    },
    arguments: [0, 1],
    async run({ 'server-user': serverUser, ...flags }, url) {
      const { loadApplication } = await source('server/application');
      await (await source('users/doctor/doctor')).doctor(url, { serverUser, ...flags }, loadApplication);
    },
  },
};

/** Nothing for another command, or for a mistake in the arguments, which only the real parser can word. */
function parse([name, ...args]) {
  if (!Object.hasOwn(COMMANDS, name)) return undefined;
  const { options, arguments: counts = [0], run } = COMMANDS[name];
  try {
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
    return counts.includes(positionals.length) ? () => run(values, ...positionals) : undefined;
  } catch {
    return undefined;
  }
}

export const runsInProcess = (args) => parse(args) !== undefined;

async function describe(error) {
  const { ConfigError } = await source('base/diagnostics/problem');
  return `${error instanceof ConfigError ? error.message : inspect(error)}\n`;
}

let previous = Promise.resolve();

/**
 * Runs `check`, `explain` or `doctor`, one at a time since each borrows the working directory and the console. A module
 * that was imported once stays as it was.
 */
export function inProcess(args, cwd, env = {}) {
  const result = previous.then(() => capture(parse(args), cwd, env));
  previous = result.catch(() => {});
  return result;
}

async function capture(run, cwd, env) {
  let output = '';
  const write = (chunk) => {
    output += chunk;
    return true;
  };
  const stream = new Writable({ write: (chunk, _, done) => write(chunk) && done() });
  const before = { cwd: process.cwd(), env: { ...process.env }, console: globalThis.console };
  process.chdir(cwd);
  Object.assign(process.env, env);
  globalThis.console = new Console(stream);
  const refuse = () => {
    throw new Error('a configuration with <user> needs a process of its own: use spawned()');
  };
  const spies = [
    ...[process.stdout, process.stderr].map((one) => vi.spyOn(one, 'write').mockImplementation(write)),
    ...['initgroups', 'setgroups'].map((name) => vi.spyOn(process, name).mockImplementation(refuse)),
  ];
  try {
    await run();
    return { code: process.exitCode ?? 0, output };
  } catch (error) {
    return { code: 1, output: output + (await describe(error)) };
  } finally {
    for (const spy of spies) spy.mockRestore();
    globalThis.console = before.console;
    for (const name of Object.keys(env)) {
      if (name in before.env) process.env[name] = before.env[name];
      else delete process.env[name];
    }
    process.chdir(before.cwd);
    process.exitCode = undefined;
  }
}

/** Does what `ozoned reload`, `stop` or `status` does, to the server that was launched in `cwd` on `o.conf`. */
export async function control(name, cwd) {
  const { sendControl } = await source('process/supervisor/control-socket');
  // The variable is read before the first wait, so several commands can be under way at once.
  const before = process.env.OZONED_RUNTIME_DIR;
  process.env.OZONED_RUNTIME_DIR = `${cwd}/.run`;
  const sent = sendControl(path.join(cwd, 'o.conf'), name === 'stop' ? 'shutdown' : name);
  if (before === undefined) delete process.env.OZONED_RUNTIME_DIR;
  else process.env.OZONED_RUNTIME_DIR = before;
  return sent.then(
    ({ ok, text }) => ({ code: ok ? 0 : 1, output: `${text}\n` }),
    async (error) => ({ code: 1, output: await describe(error) }),
  );
}
