import { formatPort } from '../config/port.js';
import { loadOffline } from './load-offline.js';

export async function check(file: string): Promise<void> {
  const { configuration, application } = await loadOffline(file);
  const count = ({ length }: readonly unknown[], noun: string): string => `${length} ${noun}${length === 1 ? '' : 's'}`;
  const contents = `${count(configuration.hosts, 'host')}, ${count(application.extensions, 'extension')}`;
  console.log(`${file} is OK: ${contents}, on ${configuration.settings.ports.map(formatPort).join(', ')}`);
}
