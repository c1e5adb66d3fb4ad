// One copy of the code serves `import` and `require`, so that both see the same transactions.

export type * from "./index.js";
export {
  Cache,
  dependsOn,
  FeedError,
  LimitError,
  PostgresFeed,
  RedisFeed,
  row,
  TransactionError,
  table,
  UnknownTableError,
  UnstaleError,
} from "./index.js";
