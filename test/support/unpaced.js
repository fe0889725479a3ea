import { onTestFinished, vi } from 'vitest';
import { ProcessorShare } from '../../dist/src/users/processor-share.js';

/** Until the test ends, users' files are not held to their share of the processor, under which heavy work mostly waits. */
export function unpaced() {
  const charge = vi.spyOn(ProcessorShare.prototype, 'charge').mockImplementation(() => {});
  onTestFinished(() => charge.mockRestore());
}
