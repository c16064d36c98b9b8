import { tuple } from '../compat/couchnode/tuple';
import { wrap, type Wrapper as CouchnodeWrapper } from '../compat/couchnode/wrapper';
import { errors } from '../core/codes';

const couchnode = { wrap, tuple, errors };

declare namespace couchnode {
  export type Wrapper = CouchnodeWrapper;
}

export = couchnode;
