import type { AttributeValues, Context } from 'ozoned';
import type { Feature } from './feature.js';

export const APP_ATTRIBUTES = {} as const;
export const APP_TAGS = {};

export function userApps(_attributes: AttributeValues<typeof APP_ATTRIBUTES>, _context: Context): Feature {
  return {};
}
