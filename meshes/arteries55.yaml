# The 55 main human arteries, in SI units, as tabulated by Nobile, Riffaud and Trigo Trindade
# (arXiv 2602.06614) after Liang et al. (2009). The paper shows how they join only in a figure, so
# the nodes follow from the table's order and the anatomy. Vessel n ends at node n + 1.
project_name: arteries55
blood:
  rho: 1050.0
  friction: 9.0e-6
junctions: total
inlet:
  period: 0.8
  area: 7.441e-4
  cos: [-2.809e-5, -3.094e-5, -5.753e-6, 1.557e-6]
  sin: [4.699e-5, 3.497e-6, -1.405e-5, -2.932e-6]
network:
  - {label: ascending_aorta, sn: 1, tn: 2, L: 0.02, A0: 6.812e-4, beta: 2.1e+6, Pext: 11465.692}
  - {label: brachiocephalic, sn: 2, tn: 3, L: 0.034, A0: 1.267e-4, beta: 6.52e+6, Pext: 11465.692}
  - {label: right_carotid, sn: 3, tn: 4, L: 0.176, A0: 4.66e-5, beta: 1.079e+7, Pext: 11465.692}
  - {label: right_internal_carotid, sn: 4, tn: 5, L: 0.176, A0: 2.6e-5, beta: 2.324e+7, Pext: 11465.692, Rt: 0}
  - {label: right_external_carotid, sn: 4, tn: 6, L: 0.176, A0: 1.26e-5, beta: 4.042e+7, Pext: 11465.692, Rt: 0}
  - {label: right_subclavian_I, sn: 3, tn: 7, L: 0.034, A0: 5.44e-5, beta: 7.97e+6, Pext: 11465.692}
  - {label: right_vertebral, sn: 7, tn: 8, L: 0.134, A0: 1.26e-5, beta: 5.505e+7, Pext: 11465.692, Rt: 0}
  - {label: right_subclavian_II, sn: 7, tn: 9, L: 0.398, A0: 3.19e-5, beta: 1.077e+7, Pext: 11465.692}
  - {label: right_radial, sn: 9, tn: 10, L: 0.22, A0: 7.8e-6, beta: 7.704e+7, Pext: 11465.692, Rt: 0}
  - {label: right_ulnar_I, sn: 9, tn: 11, L: 0.066, A0: 1.45e-5, beta: 4.248e+7, Pext: 11465.692}
  - {label: right_interosseous, sn: 11, tn: 12, L: 0.07, A0: 3.1e-6, beta: 2.8722e+8, Pext: 11465.692, Rt: 0}
  - {label: right_ulnar_II, sn: 11, tn: 13, L: 0.17, A0: 1.15e-5, beta: 9.714e+7, Pext: 11465.692, Rt: 0}
  - {label: aortic_arch_I, sn: 2, tn: 14, L: 0.03, A0: 5.992e-4, beta: 2.24e+6, Pext: 11465.692}
  - {label: left_carotid, sn: 14, tn: 15, L: 0.208, A0: 4.66e-5, beta: 1.079e+7, Pext: 11465.692}
  - {label: left_external_carotid, sn: 15, tn: 16, L: 0.176, A0: 1.26e-5, beta: 4.042e+7, Pext: 11465.692, Rt: 0}
  - {label: left_internal_carotid, sn: 15, tn: 17, L: 0.176, A0: 2.6e-5, beta: 2.324e+7, Pext: 11465.692, Rt: 0}
  - {label: aortic_arch_II, sn: 14, tn: 18, L: 0.04, A0: 5.26e-4, beta: 2.39e+6, Pext: 11465.692}
  - {label: left_subclavian_I, sn: 18, tn: 19, L: 0.034, A0: 5.44e-5, beta: 7.97e+6, Pext: 11465.692}
  - {label: left_vertebral, sn: 19, tn: 20, L: 0.134, A0: 1.26e-5, beta: 5.505e+7, Pext: 11465.692, Rt: 0}
  - {label: left_subclavian_II, sn: 19, tn: 21, L: 0.398, A0: 3.19e-5, beta: 1.077e+7, Pext: 11465.692}
  - {label: left_radial, sn: 21, tn: 22, L: 0.22, A0: 7.8e-6, beta: 7.704e+7, Pext: 11465.692, Rt: 0}
  - {label: left_ulnar_I, sn: 21, tn: 23, L: 0.066, A0: 1.45e-5, beta: 4.248e+7, Pext: 11465.692}
  - {label: left_interosseous, sn: 23, tn: 24, L: 0.07, A0: 3.1e-6, beta: 2.8722e+8, Pext: 11465.692, Rt: 0}
  - {label: left_ulnar_II, sn: 23, tn: 25, L: 0.17, A0: 1.15e-5, beta: 9.714e+7, Pext: 11465.692, Rt: 0}
  - {label: thoracic_aorta_I, sn: 18, tn: 26, L: 0.054, A0: 4.412e-4, beta: 2.61e+6, Pext: 11465.692}
  - {label: intercostals, sn: 26, tn: 27, L: 0.072, A0: 2.83e-5, beta: 2.008e+7, Pext: 11465.692, Rt: 0}
  - {label: thoracic_aorta_II, sn: 26, tn: 28, L: 0.104, A0: 3.294e-4, beta: 3.02e+6, Pext: 11465.692}
  - {label: celiac_I, sn: 28, tn: 29, L: 0.02, A0: 3.32e-5, beta: 1.252e+7, Pext: 11465.692}
  - {label: hepatic, sn: 29, tn: 30, L: 0.064, A0: 2.16e-5, beta: 2.124e+7, Pext: 11465.692, Rt: 0}
  - {label: celiac_II, sn: 29, tn: 31, L: 0.02, A0: 2.38e-5, beta: 1.843e+7, Pext: 11465.692}
  - {label: gastric, sn: 31, tn: 32, L: 0.054, A0: 1.26e-5, beta: 2.426e+7, Pext: 11465.692, Rt: 0}
  - {label: splenic, sn: 31, tn: 33, L: 0.058, A0: 8.3e-6, beta: 3.801e+7, Pext: 11465.692, Rt: 0}
  - {label: abdominal_aorta_I, sn: 28, tn: 34, L: 0.052, A0: 2.438e-4, beta: 3.51e+6, Pext: 11465.692}
  - {label: superior_mesenteric, sn: 34, tn: 35, L: 0.05, A0: 4.42e-5, beta: 1.052e+7, Pext: 11465.692, Rt: 0}
  - {label: abdominal_aorta_II, sn: 34, tn: 36, L: 0.014, A0: 2.143e-4, beta: 3.75e+6, Pext: 11465.692}
  - {label: left_renal, sn: 36, tn: 37, L: 0.03, A0: 2.38e-5, beta: 1.577e+7, Pext: 11465.692, Rt: 0}
  - {label: abdominal_aorta_III, sn: 36, tn: 38, L: 0.015, A0: 2.026e-4, beta: 3.85e+6, Pext: 11465.692}
  - {label: right_renal, sn: 38, tn: 39, L: 0.03, A0: 2.38e-5, beta: 1.577e+7, Pext: 11465.692, Rt: 0}
  - {label: abdominal_aorta_IV, sn: 38, tn: 40, L: 0.124, A0: 1.581e-4, beta: 4.36e+6, Pext: 11465.692}
  - {label: inferior_mesenteric, sn: 40, tn: 41, L: 0.038, A0: 1.1e-5, beta: 2.468e+7, Pext: 11465.692, Rt: 0}
  - {label: abdominal_aorta_V, sn: 40, tn: 42, L: 0.08, A0: 1.088e-4, beta: 5.26e+6, Pext: 11465.692}
  - {label: right_common_iliac, sn: 42, tn: 43, L: 0.058, A0: 4.66e-5, beta: 9.31e+6, Pext: 11465.692}
  - {label: right_internal_iliac, sn: 43, tn: 44, L: 0.044, A0: 1.26e-5, beta: 6.043e+7, Pext: 11465.692, Rt: 0}
  - {label: right_external_iliac, sn: 43, tn: 45, L: 0.144, A0: 3.67e-5, beta: 1.722e+7, Pext: 11465.692}
  - {label: right_deep_femoral, sn: 45, tn: 46, L: 0.112, A0: 1.26e-5, beta: 3.678e+7, Pext: 11465.692, Rt: 0}
  - {label: right_femoral, sn: 45, tn: 47, L: 0.442, A0: 2.72e-5, beta: 2.64e+7, Pext: 11465.692}
  - {label: right_posterior_tibial, sn: 47, tn: 48, L: 0.344, A0: 9.6e-6, beta: 9.717e+7, Pext: 11465.692, Rt: 0}
  - {label: right_anterior_tibial, sn: 47, tn: 49, L: 0.322, A0: 1.96e-5, beta: 4.533e+7, Pext: 11465.692, Rt: 0}
  - {label: left_common_iliac, sn: 42, tn: 50, L: 0.058, A0: 4.66e-5, beta: 9.31e+6, Pext: 11465.692}
  - {label: left_internal_iliac, sn: 50, tn: 51, L: 0.044, A0: 1.26e-5, beta: 6.043e+7, Pext: 11465.692, Rt: 0}
  - {label: left_external_iliac, sn: 50, tn: 52, L: 0.144, A0: 3.67e-5, beta: 1.722e+7, Pext: 11465.692}
  - {label: left_deep_femoral, sn: 52, tn: 53, L: 0.112, A0: 1.26e-5, beta: 3.678e+7, Pext: 11465.692, Rt: 0}
  - {label: left_femoral, sn: 52, tn: 54, L: 0.442, A0: 2.72e-5, beta: 2.64e+7, Pext: 11465.692}
  - {label: left_anterior_tibial, sn: 54, tn: 55, L: 0.344, A0: 1.96e-5, beta: 4.533e+7, Pext: 11465.692, Rt: 0}
  - {label: left_posterior_tibial, sn: 54, tn: 56, L: 0.322, A0: 9.6e-6, beta: 9.717e+7, Pext: 11465.692, Rt: 0}
