import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';

/** What `ozoned explain` prints for a request to this configuration. */
export async function explained({ files, ...parts }, ...args) {
  const root = tempTree({ ...files, 'o.conf': configuration(parts) });
  return (await ozoned(['explain', '-c', 'o.conf', ...args], root)).output;
}
