import type { SymlinkPolicy } from '../api/settings.js';
import type { Place } from '../base/paths/place.js';
import { onDisk } from './disk-queues.js';
import { type Lookup, lookupFromError } from './file-cache.js';
import { inMemory } from './open-file.js';
import { openPath } from './symlink-policy.js';

/** Like `lookUpFile`, under the same link policy, but it needs no right to read the file, which appears empty. */
export function lookUpUnread(place: Place, policy: SymlinkPolicy): Promise<Lookup> {
  return onDisk(place, async (): Promise<Lookup> => {
    const { stats, realPath, release } = await openPath(place, policy);
    try {
      if (!stats.isFile() || place.path.endsWith('/')) return { kind: 'special' };
      const file = inMemory(place.path, stats.mtimeMs, Buffer.alloc(0), '""');
      return { kind: 'file', file, realPath: (await realPath()).replace(/ \(deleted\)$/, '') };
    } finally {
      release();
    }
  }).catch(lookupFromError);
}
