"""Shuffle random bytes as a coflow: spark-submit --master spark://HOST:7077 examples/spark_shuffle.py [MEGABYTES]"""

import random
import sys

from pyspark.sql import SparkSession

import corba.spark

ROW_BYTES = 10_000

spark = SparkSession.builder.appName("random bytes").getOrCreate()
corba.spark.attach(spark)

row_count = int(sys.argv[1] if sys.argv[1:] else 20) * 1_000_000 // ROW_BYTES
rows = spark.sparkContext.range(row_count).map(lambda key: (key, random.randbytes(ROW_BYTES)))
shuffled = rows.partitionBy(rows.getNumPartitions())
print(shuffled.map(lambda row: len(row[1])).sum(), "bytes shuffled")
