import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Context, defineExtension, defineTag, type FileTemplate, type Pattern } from 'ozoned';
import { type Gateway, type Semaphore, type Served, warnOfLeadingSlash } from 'ozoned/toolkit';
import { fastCgiBackend, parseAddress } from './fastcgi.js';
import { GATEWAY_CHILDREN, gatewayStep } from './gateway.js';
import { isFrontController, phpLocator } from './php.js';
import { processBackend, processSemaphore } from './processes.js';
import { asRedirect, type Backend, runScript } from './run-script.js';
import { byPattern, byProgram, byRoot, type Locator } from './script.js';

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
    if (root !== undefined && !regexp && !script) locate = byRoot(root, dir);
    else if (root === undefined && regexp && script) locate = byPattern(regexp, dir, script);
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

function backendAt(address: string, context: Context): Backend {
  const server =
    parseAddress(address) ??
    context.fail(`expected an address such as 127.0.0.1:9000 or unix:/run/php.sock, got "${address}"`, {
      attribute: 'address',
    });
  return fastCgiBackend(server, context.server.upstreamTimeout);
}

const fastcgi = defineTag({
  description: 'Passes scripts to a FastCGI server. Its timeout is `<servertimeout>`.',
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
  },
  children: GATEWAY_CHILDREN,
  async create({ attributes: { regexp, dir, script, address }, children }, context) {
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    const step = await gatewayStep(children, byPattern(regexp, dir, script), backendAt(address, context), context);
    return { ...step, traits: { serves: served(regexp, dir, script.source) } };
  },
});

const php = defineTag({
  description:
    'Serves a PHP site through php-fpm: scripts, indexes, static files and a front controller, but never sources or dotfiles. Its timeout is `<servertimeout>`.',
  attributes: {
    dir: { required: true, description: 'The document root. php-fpm must see it at the same real path.' },
    address: { required: true, description: "php-fpm's `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`." },
    fallback: {
      default: 'index.php',
      description: 'The front controller. If it is empty, unknown paths go to the next step.',
    },
  },
  children: GATEWAY_CHILDREN,
  async create({ attributes: { dir, address, fallback }, children }, context) {
    if (dir === '') context.fail('"dir" is empty', { attribute: 'dir', hint: 'Write "." for the working directory.' });
    if (fallback !== '' && !isFrontController(fallback)) {
      const blame = { attribute: 'fallback', hint: 'Write fallback="" for a site without a front controller.' };
      context.fail(`expected a script inside "dir", such as index.php, got "${fallback}"`, blame);
    }
    const backend = backendAt(address, context);
    const folder = resolve(dir);
    // With a final slash, only a folder exists.
    if (!existsSync(`${folder}/`)) context.warn(`${folder} is not a folder that can be reached`, { attribute: 'dir' });
    const step = await gatewayStep(children, phpLocator(folder, dir, fallback), backend, context);
    return { ...step, traits: { serves: { folder } } };
  },
});

const fastCgiGateway: Gateway = async (request, script, address, { server, logger }) => {
  const parsed = parseAddress(address);
  if (!parsed) throw new Error(`"${address}" is not the address of a FastCGI server`);
  return asRedirect(
    await runScript(request, script, { backend: fastCgiBackend(parsed, server.upstreamTimeout), logger }),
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
