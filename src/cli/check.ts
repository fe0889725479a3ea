import { ConfigError } from '../diagnostics/problem.js';
import { formatPort } from '../ports/port.js';
import { loadOffline } from './load-offline.js';

interface CheckFlags {
  readonly config: string;
  readonly strict?: boolean;
}

export async function check({ config: file, strict }: CheckFlags): Promise<void> {
  const { configuration, application } = await loadOffline(file, { audit: true });
  const count = ({ length }: readonly unknown[], noun: string): string => `${length} ${noun}${length === 1 ? '' : 's'}`;
  if (strict && application.warnings.length > 0) {
    throw new ConfigError({ message: `${file} fails under --strict: ${count(application.warnings, 'warning')}` });
  }
  const contents = `${count(configuration.hosts, 'host')}, ${count(application.extensions, 'extension')}`;
  console.log(`${file} is OK: ${contents}, on ${configuration.settings.ports.map(formatPort).join(', ')}`);
}
