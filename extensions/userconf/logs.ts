import type { AttributeValues, Context } from 'ozoned';
import type { Feature } from './feature.js';

export const LOG_ATTRIBUTES = {} as const;

export function userLogs(_attributes: AttributeValues<typeof LOG_ATTRIBUTES>, _context: Context): Feature {
  return {};
}
