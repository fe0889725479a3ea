import { ConfigError } from '../base/diagnostics/problem.js';
import { formatPort } from '../base/ports/port.js';
import { failedExpectations } from '../server/expectations.js';
import { loadOffline } from './load-offline.js';

interface CheckFlags {
  readonly config: string;
  readonly strict?: boolean;
}

export async function check({ config: file, strict }: CheckFlags): Promise<void> {
  const { configuration, application } = await loadOffline(file, { audit: true, localStore: true });
  const failures = await failedExpectations(application, configuration);
  if (failures.length > 0) throw new ConfigError(failures);
  const count = ({ length }: readonly unknown[], noun: string): string => `${length} ${noun}${length === 1 ? '' : 's'}`;
  if (strict && application.warnings.length > 0) {
    throw new ConfigError({ message: `${file} fails under --strict: ${count(application.warnings, 'warning')}` });
  }
  const contents = [
    count(configuration.hosts, 'host'),
    count(application.extensions, 'extension'),
    ...(application.expectations.length > 0 ? [`${count(application.expectations, 'expectation')} met`] : []),
  ].join(', ');
  console.log(`${file} is OK: ${contents}, on ${configuration.settings.ports.map(formatPort).join(', ')}`);
}
