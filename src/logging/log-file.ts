import { constants } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { Writable } from 'node:stream';
import { openFile } from '../system/trusted-path.js';

const FLAGS = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK;

/** A log file. A failed write loses its own lines and no more, so logging resumes when the disk has room again. */
export async function openLogFile(path: string, onError: (error: unknown) => void): Promise<Writable> {
  const handle = await openFile(path, FLAGS, 0o640);
  let torn = false;
  return new Writable({
    writev(chunks, done) {
      const pieces = chunks.map(({ chunk }) => chunk as Buffer);
      append(handle, Buffer.concat(torn ? [Buffer.from('\n'), ...pieces] : pieces), (wasTorn) => {
        torn = wasTorn;
      })
        .catch(onError)
        .finally(done);
    },
    destroy(error, done) {
      handle.close().then(() => done(error), done);
    },
  });
}

async function append(handle: FileHandle, bytes: Buffer, setTorn: (torn: boolean) => void): Promise<void> {
  for (let at = 0; at < bytes.length; setTorn(bytes[at - 1] !== 0x0a))
    at += (await handle.write(bytes, at)).bytesWritten;
}
