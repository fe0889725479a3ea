import type { Context, Element } from 'ozoned';
import type { Feature } from './feature.js';

export const LOGIN_CHILDREN = {} as const;
export const LOGIN_TAGS = {};

export async function login(_children: readonly Element[], _context: Context): Promise<Feature> {
  return {};
}
