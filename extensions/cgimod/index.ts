import { resolve } from 'node:path';
import { type Context, defineExtension, defineTag } from 'ozoned';
import { fastCgiBackend, parseAddress } from './fastcgi.js';
import { gatewayStep } from './gateway.js';
import { processBackend } from './processes.js';
import { byPattern, byRoot, type Mapping } from './script.js';
import { Slots } from './slots.js';

const limits = (): { timeout: number; readonly slots: Slots } => ({ timeout: 30, slots: new Slots() });

const cgi = defineTag({
  attributes: {
    root: {},
    regexp: { type: 'pattern' },
    dir: { type: 'file-template', required: true },
    script: { type: 'file-template' },
    exec: {},
  },
  create({ attributes: { root, regexp, dir, script, exec }, children }, context: Context) {
    let mapping: Mapping;
    if (root !== undefined && !regexp && !script) mapping = byRoot(root, dir);
    else if (root === undefined && regexp && script) mapping = byPattern(regexp, dir, script);
    else context.fail('<cgi> needs either "root", or "regexp" with "script"');
    const interpreter = exec?.includes('/') ? resolve(exec) : exec || undefined;
    const { timeout, slots } = context.shared(limits);
    return gatewayStep(children, mapping, processBackend(interpreter, timeout, slots), context);
  },
});

const fastcgi = defineTag({
  attributes: {
    regexp: { type: 'pattern', required: true },
    dir: { type: 'file-template', required: true },
    script: { type: 'file-template', required: true },
    address: { required: true },
  },
  create({ attributes: { regexp, dir, script, address }, children }, context) {
    const server =
      parseAddress(address) ??
      context.fail(`expected an address such as 127.0.0.1:9000 or unix:/run/php.sock, got "${address}"`, {
        attribute: 'address',
      });
    return gatewayStep(
      children,
      byPattern(regexp, dir, script),
      fastCgiBackend(server, context.server.upstreamTimeout),
      context,
    );
  },
});

export default defineExtension({
  name: 'cgimod',
  description: 'runs CGI scripts, itself or through a FastCGI server; <setenv var val> inside',
  tags: { cgi, fastcgi },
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
