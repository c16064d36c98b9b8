import couchnode from './couchnode.js';

export type { Wrapper } from '../compat/couchnode/wrapper.js';
export const { wrap, tuple, errors } = couchnode;
export default couchnode;
