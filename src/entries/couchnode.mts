import couchnode from './couchnode.js';

export type { Reply } from '../compat/couchnode/replies.js';
export type {
  Changed,
  ChangedCallback,
  Found,
  FoundCallback,
  IndexOptions,
  OneOrMany,
  Wrapper,
} from '../compat/couchnode/wrapper.js';
export type { QueryResult } from '../compat/query.js';
export const { wrap, tuple, errors } = couchnode;
export default couchnode;
