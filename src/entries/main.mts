import Driver from './main.js';

export * from '../index.js';
export default Driver;
