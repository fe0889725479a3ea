import { validateHeaderName } from 'node:http';
import { isIP } from 'node:net';
import { ConfigError } from '../base/diagnostics/problem.js';
import { findAccount } from '../config/account.js';
import { trace } from '../server/trace.js';
import { loadOffline } from './load-offline.js';

interface ExplainFlags {
  readonly config: string;
  readonly request: string;
  readonly header?: readonly string[];
  readonly from: string;
}

export async function explain(url: string, flags: ExplainFlags): Promise<void> {
  if (!/^(\/|https?:\/\/)/i.test(url)) {
    throw new ConfigError({ message: `"${url}" is no URL`, hint: 'Write /a/path or http://host:port/a/path.' });
  }
  if (!isIP(flags.from)) throw new ConfigError({ message: `--from needs an IP address, not "${flags.from}"` });
  const headers = Object.fromEntries((flags.header ?? []).map(parseHeader));
  const { configuration, application } = await loadOffline(flags.config);
  const injection = { url, method: flags.request, headers, remoteAddress: flags.from };
  const { response, doubt, deferredTag } = await trace(application, injection, console.log);
  if (response && !doubt && !deferredTag) {
    for (const [name, value] of Object.entries(response.headers)) console.log(`   ${name}: ${value}`);
  }
  const account = await findAccount(configuration);
  if (account && account.uid !== process.geteuid?.()) {
    console.log(
      'note: files were read with your rights, not those of <user>; "ozoned doctor" checks what the server can read',
    );
  }
}

function parseHeader(line: string): [string, string] {
  const [, name = '', value = ''] = /^([^:]+):\s*(.*)$/.exec(line) ?? [];
  try {
    validateHeaderName(name);
  } catch {
    throw new ConfigError({ message: `"${line}" is no header`, hint: 'Write -H "Name: value".' });
  }
  return [name, value];
}
