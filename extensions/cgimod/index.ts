import { existsSync } from 'node:fs';
import { posix, resolve } from 'node:path';
import { type Context, defineExtension, defineTag, type FileTemplate, type Pattern, type ServerContext } from 'ozoned';
import { type Gateway, type Semaphore, type Served, warnOfLeadingSlash } from 'ozoned/toolkit';
import { fastCgiBackend, parseAddress } from './fastcgi.js';
import { GATEWAY_CHILDREN, gatewayStep } from './gateway.js';
import { isFrontController, phpLocator } from './php.js';
import { processBackend, processSemaphore } from './processes.js';
import { asRedirect, type Backend, runScript } from './run-script.js';
import { byPattern, byProgram, byRoot, type Locator } from './script.js';
import type { TimeLimit } from './script-timeout.js';

/** The longest that a timer can wait, which is what a timeout of 0 (none) stands for. */
const MAX_SECONDS = 2_000_000;

const limits = (): { timeout: number; readonly semaphore: Semaphore } => ({
  timeout: 30,
  semaphore: processSemaphore(),
});

function served(pattern: Pattern, dir: FileTemplate, script: string): Served {
  return { pattern, file: dir.source.startsWith('$u(') ? `${dir.source}/${script}` : resolve(dir.source, script) };
}

const cgi = defineTag({
  description:
    "Runs CGI scripts under the server's account. It takes `dir` and `root`; or `dir`, `regexp` and `script`; or `program`.",
  attributes: {
    root: { description: 'The path below the site at which `dir` appears.' },
    regexp: {
      type: 'pattern',
      description: "A pattern on the script's path below the site, without the query. What follows is `PATH_INFO`.",
    },
    dir: { type: 'file-template', description: "A template for the scripts' folder." },
    script: { type: 'file-template', description: "A template for the script's name, which must be inside `dir`." },
    program: {
      description: 'One program that answers every request of the site. The path below the site is `PATH_INFO`.',
    },
    exec: {
      description:
        'An interpreter, which gets the script as its only argument. Without it, the script must be executable.',
    },
  },
  children: GATEWAY_CHILDREN,
  async create({ attributes: { root, regexp, dir, script, program, exec }, children }, context: Context) {
    const interpreter = exec?.includes('/') ? resolve(exec) : exec || undefined;
    const { timeout, semaphore } = context.shared(limits);
    const backend = processBackend(interpreter, timeout, semaphore);
    if (program !== undefined) {
      const blame = { attribute: 'program' };
      if (root !== undefined || regexp || dir || script) {
        const hint = 'To give the program a path, put it in a <site path="...">.';
        context.fail('"program" cannot be combined with "dir", "root", "regexp" or "script"', { ...blame, hint });
      }
      if (program === '') context.fail('"program" is empty', blame);
      const file = resolve(program);
      if (!existsSync(file)) context.warn(`${file} is not a file that can be reached`, blame);
      return { ...(await gatewayStep(children, byProgram(file), backend, context)), traits: { serves: {} } };
    }
    if (!dir) context.fail('<cgi> needs either "dir" or "program"');
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    let locate: Locator;
    if (root !== undefined && !regexp && !script) locate = byRoot(root, dir, context.logger);
    else if (root === undefined && regexp && script) locate = byPattern(regexp, dir, script, context.logger);
    else context.fail('<cgi> needs either "root", or "regexp" with "script"');
    const step = await gatewayStep(children, locate, backend, context);
    const prefix = `${root}/`
      .replace(/\/+/g, '/')
      .replace(/^\//, '')
      .replace(/[^\w/]/g, (mark) => (mark < '\x80' ? `\\${mark}` : mark));
    const serves = served(regexp ?? context.pattern(`${prefix}(.+)`), dir, script?.source ?? '\\1');
    return { ...step, traits: { serves } };
  },
});

const TIMEOUT = {
  type: 'duration',
  max: MAX_SECONDS,
  description:
    'How long a script may take to send its headers, and then pause. 0 means no limit. Default: `<servertimeout>`.',
} as const;

function timeLimit(timeout: number | undefined, { upstreamTimeout }: ServerContext['server']): TimeLimit {
  if (timeout === undefined) return { seconds: upstreamTimeout, setting: '<servertimeout>' };
  return { seconds: timeout || MAX_SECONDS, setting: '"timeout"' };
}

function backendAt(address: string, timeout: number | undefined, context: Context): Backend {
  const server =
    parseAddress(address) ??
    context.fail(`expected an address such as 127.0.0.1:9000 or unix:/run/php.sock, got "${address}"`, {
      attribute: 'address',
    });
  return fastCgiBackend(server, timeLimit(timeout, context.server));
}

const fastcgi = defineTag({
  description: 'Passes scripts to a FastCGI server.',
  attributes: {
    regexp: {
      type: 'pattern',
      required: true,
      description: "A pattern on the script's path below the site, without the query. What follows is `PATH_INFO`.",
    },
    dir: { type: 'file-template', required: true, description: "A template for the scripts' folder." },
    script: {
      type: 'file-template',
      required: true,
      description: "A template for the script's name, which must be inside `dir`.",
    },
    address: { required: true, description: "The server's `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`." },
    timeout: TIMEOUT,
  },
  children: GATEWAY_CHILDREN,
  async create({ attributes: { regexp, dir, script, address, timeout }, children }, context) {
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    const backend = backendAt(address, timeout, context);
    const step = await gatewayStep(children, byPattern(regexp, dir, script, context.logger), backend, context);
    return { ...step, traits: { serves: served(regexp, dir, script.source) } };
  },
});

const php = defineTag({
  description:
    'Serves a PHP site through php-fpm: scripts, indexes, static files and a front controller, but never sources or dotfiles.',
  attributes: {
    dir: { required: true, description: 'The document root.' },
    remotedir: {
      description:
        'The absolute path at which php-fpm sees `dir`, as in another container. Default: the real path of `dir`.',
    },
    address: { required: true, description: "php-fpm's `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`." },
    fallback: {
      default: 'index.php',
      description: 'The front controller. If it is empty, unknown paths go to the next step.',
    },
    timeout: TIMEOUT,
  },
  children: GATEWAY_CHILDREN,
  async create({ attributes: { dir, remotedir, address, fallback, timeout }, children }, context) {
    if (dir === '') context.fail('"dir" is empty', { attribute: 'dir', hint: 'Write "." for the working directory.' });
    if (fallback !== '' && !isFrontController(fallback)) {
      const blame = { attribute: 'fallback', hint: 'Write fallback="" for a site without a front controller.' };
      context.fail(`expected a script inside "dir", such as index.php, got "${fallback}"`, blame);
    }
    if (remotedir !== undefined && !remotedir.startsWith('/')) {
      context.fail(`expected an absolute path, such as /var/www/html, got "${remotedir}"`, { attribute: 'remotedir' });
    }
    const backend = backendAt(address, timeout, context);
    const folder = resolve(dir);
    // With a final slash, only a folder exists.
    if (!existsSync(`${folder}/`)) context.warn(`${folder} is not a folder that can be reached`, { attribute: 'dir' });
    const locate = phpLocator(
      folder,
      { dir, remotedir: remotedir && posix.resolve(remotedir), fallback },
      context.logger,
    );
    const step = await gatewayStep(children, locate, backend, context);
    return { ...step, traits: { serves: { folder } } };
  },
});

const fastCgiGateway: Gateway = async (request, script, address, { server, logger }) => {
  const parsed = parseAddress(address);
  if (!parsed) throw new Error(`"${address}" is not the address of a FastCGI server`);
  return asRedirect(
    await runScript(request, script, { backend: fastCgiBackend(parsed, timeLimit(undefined, server)), logger }),
  );
};

const CGI_TIMEOUT = {
  description: 'How long a `<cgi>` script may take to send its headers, and then pause; by default 30 seconds.',
  attributes: {
    value: { type: 'duration', required: true, max: MAX_SECONDS, description: 'Seconds, or 0 for no limit.' },
  },
} as const;

export default defineExtension({
  name: 'cgimod',
  description: 'runs CGI scripts, FastCGI scripts and PHP sites; <setenv var val> inside',
  tags: { cgi, fastcgi, php },
  provides: { gateways: { fastcgi: fastCgiGateway } },
  children: { cgitimeout: CGI_TIMEOUT },
  setup(children, context) {
    context.read(children, {
      cgitimeout(element) {
        const { value } = context.attributes(element, CGI_TIMEOUT.attributes);
        context.shared(limits).timeout = value || MAX_SECONDS;
      },
    });
  },
});
