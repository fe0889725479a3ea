import { resolve } from 'node:path';
import { type Context, defineExtension, defineTag, type FileTemplate, type Pattern } from 'ozoned';
import type { Gateway, Semaphore, Served } from 'ozoned/toolkit';
import { fastCgiBackend, parseAddress } from './fastcgi.js';
import { gatewayStep } from './gateway.js';
import { processBackend, processSemaphore } from './processes.js';
import { asRedirect, runScript } from './run-script.js';
import { byPattern, byRoot, type Mapping } from './script.js';

const limits = (): { timeout: number; readonly semaphore: Semaphore } => ({
  timeout: 30,
  semaphore: processSemaphore(),
});

function served(pattern: Pattern, dir: FileTemplate, script: string): Served {
  return { pattern, file: dir.source.startsWith('$u(') ? `${dir.source}/${script}` : resolve(dir.source, script) };
}

const cgi = defineTag({
  attributes: {
    root: {},
    regexp: { type: 'pattern' },
    dir: { type: 'file-template', required: true },
    script: { type: 'file-template' },
    exec: {},
  },
  async create({ attributes: { root, regexp, dir, script, exec }, children }, context: Context) {
    let mapping: Mapping;
    if (root !== undefined && !regexp && !script) mapping = byRoot(root, dir);
    else if (root === undefined && regexp && script) mapping = byPattern(regexp, dir, script);
    else context.fail('<cgi> needs either "root", or "regexp" with "script"');
    const interpreter = exec?.includes('/') ? resolve(exec) : exec || undefined;
    const { timeout, semaphore } = context.shared(limits);
    const step = await gatewayStep(children, mapping, processBackend(interpreter, timeout, semaphore), context);
    const prefix = `${root}/`
      .replace(/\/+/g, '/')
      .replace(/^\//, '')
      .replace(/[^\w/]/g, (mark) => (mark < '\x80' ? `\\${mark}` : mark));
    const serves = served(regexp ?? context.pattern(`${prefix}(.+)`), dir, script?.source ?? '\\1');
    return { ...step, traits: { serves } };
  },
});

const fastcgi = defineTag({
  attributes: {
    regexp: { type: 'pattern', required: true },
    dir: { type: 'file-template', required: true },
    script: { type: 'file-template', required: true },
    address: { required: true },
  },
  async create({ attributes: { regexp, dir, script, address }, children }, context) {
    const server =
      parseAddress(address) ??
      context.fail(`expected an address such as 127.0.0.1:9000 or unix:/run/php.sock, got "${address}"`, {
        attribute: 'address',
      });
    const step = await gatewayStep(
      children,
      byPattern(regexp, dir, script),
      fastCgiBackend(server, context.server.upstreamTimeout),
      context,
    );
    return { ...step, traits: { serves: served(regexp, dir, script.source) } };
  },
});

const fastCgiGateway: Gateway = async (request, script, address, { server, logger }) => {
  const parsed = parseAddress(address);
  if (!parsed) throw new Error(`"${address}" is not the address of a FastCGI server`);
  return asRedirect(
    await runScript(request, script, { backend: fastCgiBackend(parsed, server.upstreamTimeout), logger }),
  );
};

export default defineExtension({
  name: 'cgimod',
  description: 'runs CGI scripts, itself or through a FastCGI server; <setenv var val> inside',
  tags: { cgi, fastcgi },
  provides: { gateways: { fastcgi: fastCgiGateway } },
  setup(children, context) {
    context.read(children, {
      cgitimeout(element) {
        const { value } = context.attributes(element, {
          value: { type: 'number', required: true, min: 0.001, max: 2_000_000 },
        });
        context.shared(limits).timeout = value;
      },
    });
  },
});
