// One copy of the code serves `import` and `require`, so that both see the same transactions.

export type * from "./index.js";
export {
  Cache,
  DebeziumFeed,
  dependsOn,
  FeedError,
  KafkaFeed,
  LimitError,
  PostgresFeed,
  RedisFeed,
  row,
  TransactionError,
  table,
  UnknownTableError,
  UnstaleError,
} from "./index.js";
