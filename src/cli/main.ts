#!/usr/bin/env node
import { fileURLToPath } from 'node:url';
import { ConfigError } from '../base/diagnostics/problem.js';
import { requirePackage } from '../base/require.js';
import { disarmSigusr1 } from '../base/system/inspector.js';
import { configOrDefault, defaultConfig } from './default-config.js';
import { refuseBareFile, refuseMistypedCommand } from './mistyped-command.js';
import type { RunFlags } from './run.js';

const { Command, InvalidArgumentError, Option } = requirePackage<typeof import('commander')>('commander');

disarmSigusr1();

const { version } = requirePackage<{ version: string }>('../../../package.json');

const CONFIG = [
  '-c, --config <file>',
  'the configuration file (default: ./ozoned.conf, or else /etc/ozoned/ozoned.conf)',
] as const;

const withConfig = <Flags extends { config?: string }>(flags: Flags): Flags & { config: string } => ({
  ...flags,
  config: configOrDefault(flags.config),
});

function portNumber(text: string): number {
  if (!/^\d+$/.test(text) || Number(text) > 65535) throw new InvalidArgumentError('Expected a number up to 65535.');
  return Number(text);
}

const numberFrom =
  (min: number, max: number) =>
  (text: string): number => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Expected a number from ${min} to ${max}.`);
  };

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

// Each command imports its code lazily, to keep start-up fast.
const program = new Command('ozoned')
  .description("A modular web server that reads Ocsigen's XML configuration.")
  .usage('[-c FILE] [options] | DIR [options] | COMMAND')
  .enablePositionalOptions()
  .version(version, '--version')
  .argument('[dir]', 'serve this folder, without a configuration file')
  .option(...CONFIG)
  .option('--serve <dir>', 'the same as naming the folder')
  .option('-P, --port <number>', 'the port for a folder (default: 8080, or 8443 with --https)', portNumber)
  .option('--host <address>', 'the address for a folder (default: 127.0.0.1)')
  .option('--directory-listing', 'list folders that have no index')
  .option('--spa', "answer a browser's request for a missing page with the folder's index.html")
  .option('--reverse-proxy <url>', 'pass requests on to this server; with a folder, those that it has no file for')
  .option('--https', 'serve the folder over HTTPS, with a certificate from a local authority')
  .option('-w, --watch', 'reload when the configuration, a certificate or an extension changes')
  .addOption(
    new Option('--inspect [port]', 'let a debugger attach to the worker, on loopback')
      .preset('9229')
      .argParser(portNumber),
  )
  .option('-d, --daemon', 'go to the background once serving')
  .option('-p, --pidfile <file>', "write the server's process id there")
  .option('-s, --silent', 'print nothing but a failure to start')
  .option('-v, --verbose', 'log more; -vv and -vvv log more still', (_, count: number = 0) => count + 1)
  .option('--veryverbose', 'the same as -vv')
  .option('--debug', 'the same as -vvv')
  .action(async (dir: string | undefined, flags: RunFlags, command: InstanceType<typeof Command>) => {
    const config =
      flags.config ?? ((dir ?? flags.serve ?? flags.reverseProxy) === undefined ? defaultConfig() : undefined);
    if (!dir && !flags.serve && !flags.reverseProxy && !config) {
      console.error('There is no ./ozoned.conf or /etc/ozoned/ozoned.conf. Name a folder, or run "ozoned init".\n');
      command.help({ error: true });
    }
    await (await import('./run.js')).run(dir, { ...flags, config }, commandNames());
    // The logs have had their time to flush; a reader that has stalled must not keep a stopped server alive.
    process.exit();
  });

program
  .command('init')
  .description('write a starter configuration and site')
  .argument('[dir]', 'where to write them', '.')
  .option('--extension <name>', 'write a TypeScript package for a new extension instead, in a folder of that name')
  .action(async (dir: string, { extension }: { extension?: string }) => {
    if (extension === undefined) await (await import('./init.js')).init(dir);
    else await (await import('./init-extension.js')).initExtension(extension, dir);
  });

program
  .command('check')
  .description('load a configuration and its extensions, and bind nothing')
  .option(...CONFIG)
  .option('--strict', 'fail on any warning')
  .action(async (flags) => (await import('./check.js')).check(withConfig(flags)));

program
  .command('explain')
  .description('show each host, site and step that a request meets')
  .argument('<url>', 'a path, or an absolute URL')
  .option(...CONFIG)
  .option('-X, --request <method>', 'the method', 'GET')
  .option('-H, --header <header>', 'a header, as "Name: value"; may be repeated', collect)
  .option('--from <address>', "the client's address", '127.0.0.1')
  .action(async (url: string, flags) => (await import('./explain.js')).explain(url, withConfig(flags)));

program
  .command('doctor')
  .description('say why your own site, or one page of it, does not work')
  .argument('[url]', 'a path such as /~ann/club/, or an absolute URL (default: the whole site)')
  .option('--server-user <name>', "the server's account (default: that of its running worker)")
  .option('--home <dir>', 'the home that holds the site (default: yours)')
  .option('--dir <name>', 'the published folder, as in <userdirs>', 'public_html')
  .option('--conf <name>', 'the file of rules, as in <userdirs>', '.ocsigen')
  .option('--domain <domain>', 'the site is served at NAME.domain, as in <userdirs>')
  .option('--all', 'as root, list the sites of all accounts that need attention')
  .option('--homes <dir>', 'with --all, the folder of homes, as in <userdirs>')
  .option(
    '--minuid <number>',
    'with --all, the lowest user ID, as in <userdirs> (default: 1000)',
    numberFrom(0, 2 ** 32),
  )
  .option('--except <names>', 'with --all, the accounts to leave out, as in <userdirs>')
  .option('--timeout <seconds>', 'with --all, the time for one site (default: 60)', numberFrom(1, 86_400))
  .option('--logs <dir>', "the folder of users' logs, as in <userdirs> (default: that of the running server)")
  .action(async (url: string | undefined, flags) => {
    if (flags.all) {
      const siteProgram = fileURLToPath(new URL('doctor-site.js', import.meta.url));
      return (await import('../users/doctor/all-sites.js')).checkAllSites(url, flags, siteProgram);
    }
    const stray = ['homes', 'minuid', 'except', 'timeout'].find((name) => name in flags);
    if (stray) throw new ConfigError({ message: `--${stray} needs --all` });
    const { loadApplication } = await import('../server/application.js');
    await (await import('../users/doctor/doctor.js')).doctor(url, flags, loadApplication);
  });

for (const [name, command, description] of [
  ['reload', 'reload', 'have the running server take up its configuration again'],
  ['stop', 'shutdown', 'stop the running server, and wait until it has'],
  ['status', 'status', "show the running server's ports and workers"],
] as const) {
  program
    .command(name)
    .description(description)
    .option(...CONFIG)
    .action(async ({ config }: { config?: string }) => {
      const { sendControl } = await import('../process/supervisor/control-socket.js');
      const { ok, text } = await sendControl(configOrDefault(config), command);
      if (ok) console.log(text);
      else console.error(text);
      process.exitCode = ok ? 0 : 1;
    });
}

program
  .command('extensions')
  .description('list the extensions with their tags and attributes')
  .option(CONFIG[0], 'also those that this file loads')
  .action(async ({ config }: { config?: string }) => (await import('./extensions.js')).listExtensions(config));

program
  .command('schema')
  .description('print an XML Schema, with which editors complete and check a configuration')
  .option(...CONFIG)
  .action(async ({ config }: { config?: string }) => {
    await (await import('./schema.js')).printSchema(config ?? defaultConfig());
  });

for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// If nothing is left to wait for, an extension has awaited a promise that can never settle.
process.once('beforeExit', () => {
  console.error('an extension never finished loading');
  process.exitCode = 1;
});

function commandNames(): string[] {
  return program.commands.map((command) => command.name());
}

async function main(): Promise<void> {
  refuseMistypedCommand(process.argv[2], commandNames());
  refuseBareFile(process.argv.slice(2));
  await program.parseAsync();
}

void main()
  .catch((error: unknown) => {
    console.error(error instanceof ConfigError ? error.message : error);
    process.exitCode = 1;
  })
  .then(async () => {
    // An extension's timers must not keep a finished command alive.
    await Promise.all([process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))));
    process.exit();
  });
